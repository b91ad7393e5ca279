"""A pod's state in words."""

from svs.cluster.connection import Resource


def describe_pod(pod: Resource) -> str:
    """Its phase, with why it has failed or cannot start."""
    return describe_state(pod["status"].get("phase", "Pending"), cause_of_state(pod))


def cause_of_state(pod: Resource) -> Resource:
    """The part of its status that has the `reason`, if any has."""
    status = pod["status"]
    containers = [*status.get("containerStatuses", []), *status.get("initContainerStatuses", [])]
    states = [state for each in containers for state in each["state"].values()]
    unscheduled = [
        c for c in status.get("conditions", []) if (c["type"], c["status"]) == ("PodScheduled", "False")
    ]
    causes = [part for part in [status, *states, *unscheduled] if part.get("reason")]
    # A container that only waits for another has a reason too, but no message.
    return max(causes, key=lambda part: bool(part.get("message")), default={})


def describe_state(state: str, why: Resource) -> str:
    details = describe_cause(why)
    return f"{state} ({details})" if details else state


def describe_cause(why: Resource) -> str:
    status = why.get("exitCode") and f"exit status {why['exitCode']}"
    return ", ".join(filter(None, [why.get("reason"), why.get("message", "").strip(". \n"), status]))
