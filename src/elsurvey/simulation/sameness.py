"""Whether a study's functions are those with which a checkpoint began: yes, no, or it cannot be shown.

A few values of two functions can show that they differ, but only their structure can show that they are the same. See
"Format, version 3" in docs/scale.md.
"""

from collections.abc import Mapping
from typing import Any, TypedDict

from elsurvey.errors import list_for_message

# Before the entry "structure" was recorded, the entry "code" described the functions with these roles.
_ROLES_IN_CODE = ("population", "alter", "method ")


class Evidence(TypedDict):
    """What the entry "structure" of a signature holds for each of a study's functions, by its role."""

    digest: str  # of its operations and constants
    versions: str  # of the software that made the digest. Other versions may describe the same function otherwise
    rest: str | None  # a digest of further parts that may change harmlessly, or None if some cannot be described


def structures_differ(stored: Mapping[str, Evidence], wanted: Mapping[str, Evidence]) -> bool:
    """Say whether two entries "structure" are sure to describe different functions."""
    if stored.keys() != wanted.keys():
        return True
    comparable = [role for role in stored if stored[role]["versions"] == wanted[role]["versions"]]
    return any(stored[role]["digest"] != wanted[role]["digest"] for role in comparable)


def _cause_of_doubt(role: str, stored: Mapping[str, Any], wanted: Mapping[str, Any]) -> str:
    """Return why two signatures do not show that the function with this role is the same, or "" if they do."""
    evidence: Evidence = wanted["structure"][role]
    if evidence["rest"] is None:
        return "part of it, such as a callback or a custom_vjp, cannot be recorded"

    if "structure" not in stored:
        has_comparable_code = role.startswith(_ROLES_IN_CODE) and wanted["code"].keys() == stored["code"].keys()
        return "" if has_comparable_code else "the release that began the folder recorded too little of it"

    stored_evidence: Evidence = stored["structure"][role]
    if stored_evidence["digest"] != evidence["digest"]:
        return f"it was recorded under {stored_evidence['versions']}, and this is {evidence['versions']}"
    if stored_evidence["rest"] != evidence["rest"]:
        return "an object, a class or a module that it uses has changed"
    return ""


def doubts(stored: Mapping[str, Any], wanted: Mapping[str, Any]) -> list[str]:
    """Return what may still differ between two signatures that agree, as sentences that follow the folder's name."""
    roles_by_cause: dict[str, list[str]] = {}
    for role in wanted.get("structure", ()):
        if cause := _cause_of_doubt(role, stored, wanted):
            roles_by_cause.setdefault(cause, []).append(role)

    sentences = [
        f"cannot show that the function of {list_for_message(roles)} is unchanged, since {cause}. If it has changed, "
        "the stored replicates are another study's."
        for cause, roles in roles_by_cause.items()
    ]
    terms = wanted.get("terms across rows")
    if terms and "terms across rows" not in stored:
        sentences.append(
            f"was begun by a release that did not always evaluate a term such as {list_for_message(terms)} on each "
            "whole sample, so its stored replicates may not be what fits of their samples give."
        )
    return sentences
