"""Write a release's descriptors beside this file.

pip install --no-deps --target FOLDER kfp-pipeline-spec==2.15.0 kfp-kubernetes==2.15.0
python tests/cluster/kfp_protos/extract.py FOLDER 2.15.0
"""

import ast
import re
import sys
from pathlib import Path

from google.protobuf.descriptor_pb2 import FileDescriptorSet

MODULES = ["pipeline_spec/pipeline_spec_pb2.py", "kubernetes/kubernetes_executor_config_pb2.py"]

if __name__ == "__main__":
    folder, release = sys.argv[1:]
    descriptors = FileDescriptorSet()
    for module in MODULES:  # read and not imported, since the installed kfp has the same names
        literal = re.search(r"AddSerializedFile\((b'.*')\)", Path(folder, "kfp", module).read_text())[1]
        descriptors.file.add().ParseFromString(ast.literal_eval(literal))
    Path(__file__).with_name(f"{release}.pb").write_bytes(descriptors.SerializeToString())
