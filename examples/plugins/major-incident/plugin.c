// While the setting `incident` is on, responders get the professional profile whatever they subscribe to.
#include "talkburst.h"

static bool decide(exports_hook_question_t *question, exports_hook_verdict_t *verdict) {
  if (question->requested > POC_QOE_PROFILE_PROFESSIONAL || question->invitation.wps.is_some) return false;
  if (!setting_is("incident", "on") || !attribute_is(&question->user, "role", "responder")) return false;
  explain("a responder during a major incident");
  verdict->tag = EXPORTS_HOOK_VERDICT_GRANT;
  verdict->val.grant = question->requested;
  return true;
}

TALKBURST_HOOK(decide)
