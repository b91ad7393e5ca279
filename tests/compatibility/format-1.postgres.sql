-- The rows of format-1.tar.xz, in the tables that the released code made on Postgres. Never write it again.
CREATE TABLE public.carved_songs (
    sound text NOT NULL,
    split text NOT NULL
);
CREATE TABLE public.data_versions (
    version text NOT NULL,
    manifest text NOT NULL,
    record text NOT NULL
);
CREATE TABLE public.decisions (
    id integer NOT NULL,
    name text NOT NULL,
    pending boolean NOT NULL,
    decision text NOT NULL,
    figures text
);
CREATE SEQUENCE public.decisions_id_seq
    AS integer
    START WITH 1
    INCREMENT BY 1
    NO MINVALUE
    NO MAXVALUE
    CACHE 1;
ALTER SEQUENCE public.decisions_id_seq OWNED BY public.decisions.id;
CREATE TABLE public.formats (
    version integer NOT NULL
);
CREATE SEQUENCE public.formats_version_seq
    AS integer
    START WITH 1
    INCREMENT BY 1
    NO MINVALUE
    NO MAXVALUE
    CACHE 1;
ALTER SEQUENCE public.formats_version_seq OWNED BY public.formats.version;
CREATE TABLE public.locks (
    name text NOT NULL,
    token text NOT NULL,
    process text NOT NULL,
    expires double precision NOT NULL
);
CREATE TABLE public.run_log (
    run text NOT NULL,
    "time" text NOT NULL,
    step text NOT NULL,
    number integer NOT NULL,
    text text NOT NULL
);
CREATE TABLE public.run_steps (
    run text NOT NULL,
    name text NOT NULL,
    state text NOT NULL,
    started text NOT NULL,
    ended text,
    fraction double precision NOT NULL,
    detail text NOT NULL,
    inputs text,
    result json,
    error text,
    user_fault boolean NOT NULL
);
CREATE TABLE public.runs (
    id text NOT NULL,
    actor text NOT NULL,
    settings json NOT NULL,
    folder text NOT NULL,
    state text NOT NULL,
    started text NOT NULL,
    ended text,
    process text,
    backend text NOT NULL,
    url text,
    schedule text,
    inputs text,
    note text,
    error text
);
CREATE TABLE public.schedules (
    name text NOT NULL,
    cron text NOT NULL,
    timezone text NOT NULL,
    settings json NOT NULL,
    folder text NOT NULL,
    fine_tune boolean NOT NULL,
    webhook text,
    backend text NOT NULL,
    namespace text,
    recurring_run text,
    paused boolean NOT NULL,
    served text NOT NULL,
    last_run text
);
CREATE TABLE public.source_files (
    address text NOT NULL,
    state text NOT NULL,
    sha256 text NOT NULL
);
CREATE TABLE public.source_listings (
    listing text NOT NULL,
    version text NOT NULL
);
ALTER TABLE ONLY public.decisions ALTER COLUMN id SET DEFAULT nextval('public.decisions_id_seq'::regclass);
ALTER TABLE ONLY public.formats ALTER COLUMN version SET DEFAULT nextval('public.formats_version_seq'::regclass);
INSERT INTO public.data_versions VALUES ('4464453cdc9346994951ed942a8a7c1d', '76ff82a0c77dfc6c', '{"version":"4464453cdc9346994951ed942a8a7c1d","sample_rate":8000,"channels":1,"stems":["accompaniment","vocals"],"tracks":{"train":2,"valid":6,"test":1},"seconds":2.25,"warnings":[],"synthetic":false,"licence":null,"source":"/tmp/svs-svkbu78p/stems","created":"2026-12-21T16:12:08.874+00:00"}');
INSERT INTO public.decisions VALUES (1, 'svs', false, '{"promoted":true,"reason":"Its vocals SDR is 30.05 dB above that of the best-scaled mixture on 6 validation tracks (p = 0.016).","champion":1,"previous":null,"name":"svs","version":1,"action":"promote","outcome":"promoted","actor":"run 20261221-161206-1798 (user)","time":"2026-12-21T16:12:52.756+00:00"}', '{"checks":[{"name":"artifact","passed":true,"detail":"Its stored model loads and separates."},{"name":"tracks","passed":true,"detail":"Usable validation tracks with vocals: 6, and gate.min_tracks is 2."},{"name":"gain","passed":true,"detail":"Its vocals SDR is 30.05 dB above that of the best-scaled mixture on 6 validation tracks (p = 0.016)."},{"name":"margin","passed":true,"detail":"No stem is below the best-scaled mixture by more than the 0.3 dB of gate.stem_margin_db."},{"name":"time","passed":true,"detail":"It takes 0.039 s for a second of audio, within the 5 s of gate.time_budget."}],"thresholds":{"level":0.05,"min_gain_db":0.0,"first_gain_db":0.5,"stem_margin_db":0.3,"min_tracks":2,"time_budget":5.0,"approval":false},"data_version":"4464453cdc9346994951ed942a8a7c1d","synthetic":false,"tracks":[{"name":"valid song 0","challenger":{"vocals":33.48923704904967,"accompaniment":36.005428471964855},"baseline":{"vocals":1.9357821962301425,"accompaniment":4.451973747915542}},{"name":"valid song 1","challenger":{"vocals":35.51776444944825,"accompaniment":32.9318568670785},"baseline":{"vocals":4.500388069763116,"accompaniment":1.914480191059464}},{"name":"valid song 2","challenger":{"vocals":34.45258274741002,"accompaniment":33.74166514829772},"baseline":{"vocals":3.382718730303039,"accompaniment":2.6718012045336517}},{"name":"valid song 3","challenger":{"vocals":31.433707059259515,"accompaniment":31.208632369381593},"baseline":{"vocals":3.1189832084453655,"accompaniment":2.8939086200610116}},{"name":"valid song 4","challenger":{"vocals":31.504838579935807,"accompaniment":33.06073932966537},"baseline":{"vocals":2.300272242779113,"accompaniment":3.856173204885765}},{"name":"valid song 5","challenger":{"vocals":33.62346234543185,"accompaniment":31.08869232625019},"baseline":{"vocals":4.459351786916373,"accompaniment":1.9245820079244382}}],"left_out":[],"stems":{"vocals":{"tracks":6,"challenger":33.33693203842252,"baseline":3.2829160390728584,"gain":30.05401599934966},"accompaniment":{"tracks":6,"challenger":33.0061690854397,"baseline":2.9521531627299784,"gain":30.054015922709723}},"lead_stem":"vocals","gain_db":30.05401599934966,"test":"sign-flip","p_value":0.015625,"real_time_factor":0.03853667466682964,"notes":[]}');
INSERT INTO public.decisions VALUES (2, 'svs', false, '{"promoted":true,"reason":"Forced: to have a history. The gate would have refused it. Its vocals SDR is 28.14 dB below that of version 1 on 6 validation tracks. It loses more than the 0.3 dB of gate.stem_margin_db: vocals by 28.14 dB, accompaniment by 28.14 dB.","champion":2,"previous":1,"name":"svs","version":2,"action":"force","outcome":"promoted","actor":"user","time":"2026-12-21T16:13:01.413+00:00"}', '{"checks":[{"name":"artifact","passed":true,"detail":"Its stored model loads and separates."},{"name":"tracks","passed":true,"detail":"Usable validation tracks with vocals: 6, and gate.min_tracks is 2."},{"name":"gain","passed":false,"detail":"Its vocals SDR is 28.14 dB below that of version 1 on 6 validation tracks."},{"name":"margin","passed":false,"detail":"It loses more than the 0.3 dB of gate.stem_margin_db: vocals by 28.14 dB, accompaniment by 28.14 dB."},{"name":"time","passed":true,"detail":"It takes 0.039 s for a second of audio, within the 5 s of gate.time_budget."}],"thresholds":{"level":0.05,"min_gain_db":0.0,"first_gain_db":0.5,"stem_margin_db":0.3,"min_tracks":2,"time_budget":5.0,"approval":false},"data_version":"4464453cdc9346994951ed942a8a7c1d","synthetic":false,"tracks":[{"name":"valid song 0","challenger":{"vocals":4.151304400081907,"accompaniment":6.667495942450077},"baseline":{"vocals":33.48923704904967,"accompaniment":36.005428471964855}},{"name":"valid song 1","challenger":{"vocals":5.858011377922871,"accompaniment":3.272103488749895},"baseline":{"vocals":35.51776444944825,"accompaniment":32.9318568670785}},{"name":"valid song 2","challenger":{"vocals":5.3680009613080735,"accompaniment":4.657083421469753},"baseline":{"vocals":34.45258274741002,"accompaniment":33.74166514829772}},{"name":"valid song 3","challenger":{"vocals":5.305206253810755,"accompaniment":5.080131659882748},"baseline":{"vocals":31.433707059259515,"accompaniment":31.208632369381593}},{"name":"valid song 4","challenger":{"vocals":4.615573566207583,"accompaniment":6.17147452940245},"baseline":{"vocals":31.504838579935807,"accompaniment":33.06073932966537}},{"name":"valid song 5","challenger":{"vocals":5.861412050502761,"accompaniment":3.326642291709556},"baseline":{"vocals":33.62346234543185,"accompaniment":31.08869232625019}}],"left_out":[],"stems":{"vocals":{"tracks":6,"challenger":5.193251434972325,"baseline":33.33693203842252,"gain":-28.143680603450193},"accompaniment":{"tracks":6,"challenger":4.862488555610747,"baseline":33.0061690854397,"gain":-28.143680529828956}},"lead_stem":"vocals","gain_db":-28.143680603450193,"test":"sign-flip","p_value":1.0,"real_time_factor":0.03907895799996671,"notes":[]}');
INSERT INTO public.decisions VALUES (3, 'svs', false, '{"promoted":true,"reason":"Rolled back from version 2 to version 1.","champion":1,"previous":2,"name":"svs","version":1,"action":"rollback","outcome":"promoted","actor":"user","time":"2026-12-21T16:13:01.734+00:00"}', NULL);
INSERT INTO public.formats VALUES (1);
INSERT INTO public.run_steps VALUES ('20261221-161206-1798', 'prepare', 'succeeded', '2026-12-21T16:12:08.003+00:00', '2026-12-21T16:12:08.942+00:00', 1, '2 train, 6 valid, 1 test songs, version 4464453cdc93', 'a49a47b12fce7077', '{"version": "4464453cdc9346994951ed942a8a7c1d", "sample_rate": 8000, "channels": 1, "stems": ["accompaniment", "vocals"], "tracks": {"train": 2, "valid": 6, "test": 1}, "seconds": 2.25, "warnings": [], "synthetic": false, "licence": null}', NULL, false);
INSERT INTO public.run_steps VALUES ('20261221-161206-1798', 'search', 'succeeded', '2026-12-21T16:12:09.418+00:00', '2026-12-21T16:12:27.251+00:00', 1, 'best of 3 trials: block tfc-tdf, depth 3', '18abf32c1a627d77', '{"study": "first", "best_trial": 0, "best_params": {"model.block": "tfc-tdf", "model.depth": 3}, "best_value": 4.515365509869943, "trials": [{"number": 0, "state": "complete", "params": {"model.block": "tfc-tdf", "model.depth": 3}, "valid_sdr": 4.515365509869943, "real_time_factor": 0.018404885333135706, "seconds": 0.5352148340002714, "reason": null}, {"number": 1, "state": "pruned", "params": {"model.block": "tdc", "model.depth": 7}, "valid_sdr": 3.813628014252132, "real_time_factor": 0.0255972379997426, "seconds": 0.3274514809995708, "reason": "After 3 steps it was behind the median of the others."}, {"number": 2, "state": "pruned", "params": {"model.block": "tfc", "model.depth": 7}, "valid_sdr": 3.9518054998105927, "real_time_factor": 0.01840051733324799, "seconds": 0.2934588879998046, "reason": "After 3 steps it was behind the median of the others."}], "pareto_front": [], "synthetic": false}', NULL, false);
INSERT INTO public.run_steps VALUES ('20261221-161206-1798', 'train', 'succeeded', '2026-12-21T16:12:29.007+00:00', '2026-12-21T16:12:37.373+00:00', 1, '150 steps, validation SDR 33.57 dB', '18abf32c1a627d77', '{"model": "/tmp/svs-svkbu78p/workspace/runs/20261221-161206-1798/svs-2026-12-21-16-12-07-592326/train/model", "key": "feddb82a16f485ee", "steps": 150, "world_size": 1, "valid_sdr": 33.56596498354779, "parameters": 3730, "seconds": 4.712764743000207, "real_time_factor": 0.03318201200030065, "synthetic": false, "reused": false}', NULL, false);
INSERT INTO public.run_steps VALUES ('20261221-161206-1798', 'evaluate', 'succeeded', '2026-12-21T16:12:38.030+00:00', '2026-12-21T16:12:42.561+00:00', 1, 'test vocals SDR 29.42 dB', '18abf32c1a627d77', '{"data_version": "4464453cdc9346994951ed942a8a7c1d", "split": "test", "engine": "museval", "synthetic": false, "model_digest": "00eac3f60adabe71", "tracks": 1, "scores": {"vocals": {"SDR": 29.41726846565239, "SIR": 34.25826827001639, "SAR": 37.042457788895405, "ISR": 32.42340917152925, "GNSDR": 30.302953121329217, "SI-SNR": 29.413674783887327}, "accompaniment": {"SDR": 29.06893308514098, "SIR": 40.03015599735954, "SAR": 36.6940171138048, "ISR": 30.331827912433766, "GNSDR": 32.59822486040075, "SI-SNR": 29.06470188356571}}, "floor": {"vocals": {"SDR": 3.178641497984459, "GNSDR": 0.0, "SI-SNR": 0.3304171864313596}, "accompaniment": {"SDR": 2.83030633253744, "GNSDR": 0.0, "SI-SNR": -0.3677783511115352}}, "ceiling": {"vocals": {"SDR": 30.398024272396498, "GNSDR": 31.67815464640728, "SI-SNR": 30.40229618327841}, "accompaniment": {"SDR": 30.049690323776627, "GNSDR": 34.52693641950662, "SI-SNR": 30.048961684283064}}, "per_track": [], "notes": [], "report": "/tmp/svs-svkbu78p/workspace/runs/20261221-161206-1798/svs-2026-12-21-16-12-07-592326/evaluate/evaluation/report.html"}', NULL, false);
INSERT INTO public.run_steps VALUES ('20261221-161206-1798', 'register', 'succeeded', '2026-12-21T16:12:43.255+00:00', '2026-12-21T16:12:47.622+00:00', 1, 'svs version 1', '18abf32c1a627d77', '{"name": "svs", "version": 1}', NULL, false);
INSERT INTO public.run_steps VALUES ('20261221-161206-1798', 'promote', 'succeeded', '2026-12-21T16:12:48.488+00:00', '2026-12-21T16:12:52.876+00:00', 1, 'champion', '18abf32c1a627d77', '{"promoted": true, "reason": "Its vocals SDR is 30.05 dB above that of the best-scaled mixture on 6 validation tracks (p = 0.016).", "champion": 1, "previous": null, "name": "svs", "version": 1, "action": "promote", "outcome": "promoted", "actor": "run 20261221-161206-1798 (user)", "time": "2026-12-21T16:12:52.756+00:00", "figures": {"checks": [{"name": "artifact", "passed": true, "detail": "Its stored model loads and separates."}, {"name": "tracks", "passed": true, "detail": "Usable validation tracks with vocals: 6, and gate.min_tracks is 2."}, {"name": "gain", "passed": true, "detail": "Its vocals SDR is 30.05 dB above that of the best-scaled mixture on 6 validation tracks (p = 0.016)."}, {"name": "margin", "passed": true, "detail": "No stem is below the best-scaled mixture by more than the 0.3 dB of gate.stem_margin_db."}, {"name": "time", "passed": true, "detail": "It takes 0.039 s for a second of audio, within the 5 s of gate.time_budget."}], "thresholds": {"level": 0.05, "min_gain_db": 0.0, "first_gain_db": 0.5, "stem_margin_db": 0.3, "min_tracks": 2, "time_budget": 5.0, "approval": false}, "data_version": "4464453cdc9346994951ed942a8a7c1d", "synthetic": false, "tracks": [{"name": "valid song 0", "challenger": {"vocals": 33.48923704904967, "accompaniment": 36.005428471964855}, "baseline": {"vocals": 1.9357821962301425, "accompaniment": 4.451973747915542}}, {"name": "valid song 1", "challenger": {"vocals": 35.51776444944825, "accompaniment": 32.9318568670785}, "baseline": {"vocals": 4.500388069763116, "accompaniment": 1.914480191059464}}, {"name": "valid song 2", "challenger": {"vocals": 34.45258274741002, "accompaniment": 33.74166514829772}, "baseline": {"vocals": 3.382718730303039, "accompaniment": 2.6718012045336517}}, {"name": "valid song 3", "challenger": {"vocals": 31.433707059259515, "accompaniment": 31.208632369381593}, "baseline": {"vocals": 3.1189832084453655, "accompaniment": 2.8939086200610116}}, {"name": "valid song 4", "challenger": {"vocals": 31.504838579935807, "accompaniment": 33.06073932966537}, "baseline": {"vocals": 2.300272242779113, "accompaniment": 3.856173204885765}}, {"name": "valid song 5", "challenger": {"vocals": 33.62346234543185, "accompaniment": 31.08869232625019}, "baseline": {"vocals": 4.459351786916373, "accompaniment": 1.9245820079244382}}], "left_out": [], "stems": {"vocals": {"tracks": 6, "challenger": 33.33693203842252, "baseline": 3.2829160390728584, "gain": 30.05401599934966}, "accompaniment": {"tracks": 6, "challenger": 33.0061690854397, "baseline": 2.9521531627299784, "gain": 30.054015922709723}}, "lead_stem": "vocals", "gain_db": 30.05401599934966, "test": "sign-flip", "p_value": 0.015625, "real_time_factor": 0.03853667466682964, "notes": []}}', NULL, false);
INSERT INTO public.runs VALUES ('20261221-161206-1798', 'user', '{"name": null, "seed": 0, "device": "auto", "stems": ["vocals"], "data": {"source": "stems", "sample_rate": null, "channels": null, "licence": null, "layout": "auto", "stem_names": {}, "synthetic": {"seed": 0, "train_songs": 48, "test_songs": 6, "seconds": 8.0, "sample_rate": 16000}}, "model": {"family": "unet", "wiener_iterations": 0, "n_fft": 128, "hop": null, "normalize": true, "block": "tfc-tdf", "depth": 3, "width": 4, "layers": 1, "output": "mask", "compression": 0.3, "frames": 16, "bands": [1, 2, 4], "sampling": "auto", "kernel_time": 3, "kernel_frequency": 3, "tdf_bottleneck": 16, "tdf_bias": true, "rnn_layers": 1, "rnn_bidirectional": true, "rnn_bottleneck": 16, "rnn_residual": true, "rnn_two_layer_projection": false}, "train": {"steps": 150, "minutes": null, "init": null, "batch_size": 4, "accumulate": 1, "loss": "waveform-l1", "optimizer": "muon", "learning_rate": 0.02, "weight_decay": 0.1, "schedule": "linear", "warmup": 0.05, "clip_norm": 5.0, "average": 0.0, "precision": "fp32", "compile": "auto", "augment": {"remix": 1.0, "gain_db": 4.0, "mix_audio": 0.0, "channel_swap": 0.0, "polarity": 0.0, "pitch": 0.0, "pitch_semitones": 2.0, "tempo": 0.0, "tempo_change": 0.12, "speed": 0.0, "speed_semitones": 5.0}, "validations": 2, "valid_metric": "sdr", "patience": null, "checkpoint_seconds": 30.0}, "search": {"steps": 4, "minutes": null, "study": "first", "trials": 3, "workers": 1, "validations": 3, "prune_from": 0.5, "valid_tracks": 8, "startup_trials": 1, "objectives": "sdr", "time_budget": null, "space": {"model": {"block": ["tdf", "tdc", "tfc", "tfc-tdf", "tdc-rnn"], "depth": [3, 5, 7]}}, "presets": {}}, "distributed": {"processes": null, "restarts": 2, "nodes": 1, "gpus": 0, "cpus": 4, "memory_gb": 16, "shared_memory_gb": 2, "spot": false, "tolerations": [], "runtime": "svs-torch", "start_minutes": 30.0}, "separate": {"overlap": 0.25, "batch_size": 4, "shifts": 1, "add_up": true, "backend": "auto", "precision": "auto"}, "evaluate": {"split": null, "engine": "museval", "extra_metrics": [], "workers": 1, "examples": 0}, "gate": {"level": 0.05, "min_gain_db": 0.0, "first_gain_db": 0.5, "stem_margin_db": 0.3, "min_tracks": 2, "time_budget": 5.0, "approval": false}, "serve": {"host": "127.0.0.1", "port": 8080, "poll_seconds": 1.0, "workers": 1, "queue": 4, "max_megabytes": 256.0, "max_seconds": 900.0, "drain_seconds": 120.0}, "cluster": {"image": null, "namespace": null, "service_account": "svs-pipeline", "pipeline_root": null, "search_pods": 2, "retries": 2, "cache": true, "scratch": "50Gi", "prepare": {"cpus": 2.0, "memory": "8Gi", "gpus": 0}, "search": {"cpus": 2.0, "memory": "8Gi", "gpus": 0}, "train": {"cpus": 2.0, "memory": "8Gi", "gpus": 0}, "evaluate": {"cpus": 2.0, "memory": "8Gi", "gpus": 0}, "promote": {"cpus": 2.0, "memory": "8Gi", "gpus": 0}}}', '/tmp/svs-svkbu78p', 'succeeded', '2026-12-21T16:12:06.559+00:00', '2026-12-21T16:12:53.161+00:00', '15099@vm', 'local', NULL, NULL, '18abf32c1a627d77', NULL, NULL);
INSERT INTO public.schedules VALUES ('weekly', '0 3 * * 1', 'Europe/Paris', '{"name": null, "seed": 0, "device": "auto", "stems": ["vocals"], "data": {"source": "4464453cdc9346994951ed942a8a7c1d", "sample_rate": null, "channels": null, "licence": null, "layout": "auto", "stem_names": {}, "synthetic": {"seed": 0, "train_songs": 48, "test_songs": 6, "seconds": 8.0, "sample_rate": 16000}}, "model": {"family": "unet", "wiener_iterations": 0, "n_fft": 128, "hop": null, "normalize": true, "block": "tfc-tdf", "depth": 3, "width": 4, "layers": 1, "output": "mask", "compression": 0.3, "frames": 16, "bands": [1, 2, 4], "sampling": "auto", "kernel_time": 3, "kernel_frequency": 3, "tdf_bottleneck": 16, "tdf_bias": true, "rnn_layers": 1, "rnn_bidirectional": true, "rnn_bottleneck": 16, "rnn_residual": true, "rnn_two_layer_projection": false}, "train": {"steps": 150, "minutes": null, "init": null, "batch_size": 4, "accumulate": 1, "loss": "waveform-l1", "optimizer": "muon", "learning_rate": 0.02, "weight_decay": 0.1, "schedule": "linear", "warmup": 0.05, "clip_norm": 5.0, "average": 0.0, "precision": "fp32", "compile": "auto", "augment": {"remix": 1.0, "gain_db": 4.0, "mix_audio": 0.0, "channel_swap": 0.0, "polarity": 0.0, "pitch": 0.0, "pitch_semitones": 2.0, "tempo": 0.0, "tempo_change": 0.12, "speed": 0.0, "speed_semitones": 5.0}, "validations": 2, "valid_metric": "sdr", "patience": null, "checkpoint_seconds": 30.0}, "search": {"steps": 4, "minutes": null, "study": "first", "trials": 3, "workers": 1, "validations": 3, "prune_from": 0.5, "valid_tracks": 8, "startup_trials": 1, "objectives": "sdr", "time_budget": null, "space": {"model": {"block": ["tdf", "tdc", "tfc", "tfc-tdf", "tdc-rnn"], "depth": [3, 5, 7]}}, "presets": {}}, "distributed": {"processes": null, "restarts": 2, "nodes": 1, "gpus": 0, "cpus": 4, "memory_gb": 16, "shared_memory_gb": 2, "spot": false, "tolerations": [], "runtime": "svs-torch", "start_minutes": 30.0}, "separate": {"overlap": 0.25, "batch_size": 4, "shifts": 1, "add_up": true, "backend": "auto", "precision": "auto"}, "evaluate": {"split": null, "engine": "museval", "extra_metrics": [], "workers": 1, "examples": 0}, "gate": {"level": 0.05, "min_gain_db": 0.0, "first_gain_db": 0.5, "stem_margin_db": 0.3, "min_tracks": 2, "time_budget": 5.0, "approval": false}, "serve": {"host": "127.0.0.1", "port": 8080, "poll_seconds": 1.0, "workers": 1, "queue": 4, "max_megabytes": 256.0, "max_seconds": 900.0, "drain_seconds": 120.0}, "cluster": {"image": null, "namespace": null, "service_account": "svs-pipeline", "pipeline_root": null, "search_pods": 2, "retries": 2, "cache": true, "scratch": "50Gi", "prepare": {"cpus": 2.0, "memory": "8Gi", "gpus": 0}, "search": {"cpus": 2.0, "memory": "8Gi", "gpus": 0}, "train": {"cpus": 2.0, "memory": "8Gi", "gpus": 0}, "evaluate": {"cpus": 2.0, "memory": "8Gi", "gpus": 0}, "promote": {"cpus": 2.0, "memory": "8Gi", "gpus": 0}}}', '/tmp/svs-svkbu78p', false, NULL, 'local', NULL, NULL, false, '2026-12-21T16:13:01.557+00:00', NULL);
SELECT pg_catalog.setval('public.decisions_id_seq', 3, true);
SELECT pg_catalog.setval('public.formats_version_seq', 1, false);
ALTER TABLE ONLY public.carved_songs
    ADD CONSTRAINT carved_songs_pkey PRIMARY KEY (sound);
ALTER TABLE ONLY public.data_versions
    ADD CONSTRAINT data_versions_pkey PRIMARY KEY (version);
ALTER TABLE ONLY public.decisions
    ADD CONSTRAINT decisions_pkey PRIMARY KEY (id);
ALTER TABLE ONLY public.formats
    ADD CONSTRAINT formats_pkey PRIMARY KEY (version);
ALTER TABLE ONLY public.locks
    ADD CONSTRAINT locks_pkey PRIMARY KEY (name);
ALTER TABLE ONLY public.run_log
    ADD CONSTRAINT run_log_pkey PRIMARY KEY (run, "time", step, number);
ALTER TABLE ONLY public.run_steps
    ADD CONSTRAINT run_steps_pkey PRIMARY KEY (run, name);
ALTER TABLE ONLY public.runs
    ADD CONSTRAINT runs_pkey PRIMARY KEY (id);
ALTER TABLE ONLY public.schedules
    ADD CONSTRAINT schedules_pkey PRIMARY KEY (name);
ALTER TABLE ONLY public.source_files
    ADD CONSTRAINT source_files_pkey PRIMARY KEY (address);
