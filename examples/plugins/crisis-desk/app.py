"""A crisis goes to the desk of the caller's region first, and then to the usual entities."""

from wit_world import exports
from wit_world.exports import crisis_entity as hook
from wit_world.imports import host


class CrisisEntity(exports.CrisisEntity):
    def decide(self, question: hook.Question) -> hook.Verdict | None:
        region = host.attribute(question.invitation.caller.address, "region")
        desk = host.setting(region) if region else None
        if desk is None:
            return None
        host.explain(f"the caller is in {region}")
        entities = [desk, question.group_entity, question.default_entity]
        return hook.Verdict_Invite(list(dict.fromkeys(filter(None, entities))))
