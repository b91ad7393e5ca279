"""What happens to a lock while its holder is stalled."""

import time

import sqlalchemy as sa

from svs.storage.database import transaction


def lose_lease(workspace, prefix):
    """Another machine takes the locks whose names begin with `prefix`, and is done in a moment."""
    takeover = "UPDATE locks SET token = name, process = '1@elsewhere', expires = :soon WHERE name LIKE :name"
    with transaction(workspace) as db:
        assert db.execute(sa.text(takeover), {"soon": time.time() + 0.2, "name": f"{prefix}%"}).rowcount


def losing_lease_after(function, workspace, prefix):
    """`function`, whose first call takes so long that the lease is lost."""
    calls = []

    def slow(*args, **kwargs):
        result = function(*args, **kwargs)
        if not calls:
            lose_lease(workspace, prefix)
        calls.append(None)
        return result

    return slow
