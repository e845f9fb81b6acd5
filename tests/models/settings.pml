/* A verifier reads its settings from the environment as it starts, so one build serves every variant. A
 * setting NAME comes from MODEL_NAME, and is 0 if that is unset. Settings are no part of the state. */
c_decl {
\#include <stdlib.h>
static int model_setting(const char *name) { return getenv(name) ? atoi(getenv(name)) : 0; }
}

#define QUOTED(text) #text
#define DECLARE(name) hidden int name;
#define READ(name) name = model_setting(QUOTED(MODEL_##name));

/* Without the skip, a WHEN that opens an option would give its `else` to the choice around it. */
#define WHEN(condition) skip; if :: (condition) ->
#define OTHERWISE :: else ->
#define END :: else fi
