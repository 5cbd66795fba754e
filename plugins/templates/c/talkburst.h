// Conveniences over the generated bindings.
#pragma once

#include <string.h>

#include "plugin.h"

static inline plugin_string_t text(const char *literal) {
  plugin_string_t string;
  plugin_string_set(&string, literal);
  return string;
}

static inline bool text_is(const plugin_string_t *string, const char *literal) {
  return string->len == strlen(literal) && memcmp(string->ptr, literal, string->len) == 0;
}

// Compares a value from the host, and frees it.
static inline bool consume_is(plugin_string_t *value, const char *wanted) {
  bool same = text_is(value, wanted);
  plugin_string_free(value);
  return same;
}

static inline bool attribute_is(plugin_string_t *address, const char *key, const char *wanted) {
  plugin_string_t name = text(key), value;
  return host_attribute(address, &name, &value) && consume_is(&value, wanted);
}

static inline bool setting_is(const char *key, const char *wanted) {
  plugin_string_t name = text(key), value;
  return host_setting(&name, &value) && consume_is(&value, wanted);
}

static inline void explain(const char *reason) {
  plugin_string_t string = text(reason);
  host_explain(&string);
}

// Exports `decide`, and frees each question after it. Text in a verdict must be a copy of its own.
#define TALKBURST_HOOK(decide)                                                                   \
  bool exports_hook_decide(exports_hook_question_t *question, exports_hook_verdict_t *verdict) { \
    bool decided = decide(question, verdict);                                                    \
    exports_hook_question_free(question);                                                        \
    return decided;                                                                              \
  }
