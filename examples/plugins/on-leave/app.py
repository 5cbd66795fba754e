"""Until the day that a user is back, calls go straight to the box."""

from datetime import UTC, datetime

from wit_world import exports
from wit_world.exports import box_routing as hook
from wit_world.imports import host


class BoxRouting(exports.BoxRouting):
    def decide(self, question: hook.Question) -> hook.Verdict | None:
        back_on = host.attribute(question.invitation.target, "back_on")
        today = datetime.fromtimestamp(host.now(), UTC).date().isoformat()
        if back_on is None or back_on <= today or question.invitation.crisis:
            return None
        host.explain(f"on leave until {back_on}")
        if question.network_box_subscribed and not question.box_rejected:
            return hook.Verdict_NetworkBox(None)
        return hook.Verdict_Unavailable()
