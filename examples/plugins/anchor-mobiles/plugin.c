// Relay media for mobiles, which are behind NAT, and leave fixed consoles to talk directly.
#include "talkburst.h"

static bool decide(exports_hook_question_t *question, exports_hook_verdict_t *verdict) {
  bool fixed = attribute_is(&question->invitation.target, "access", "fixed");
  explain(fixed ? "a fixed console" : "a mobile");
  *verdict = fixed ? EXPORTS_HOOK_VERDICT_LEAVE : EXPORTS_HOOK_VERDICT_STAY;
  return true;
}

TALKBURST_HOOK(decide)
