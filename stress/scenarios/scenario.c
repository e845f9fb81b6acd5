#include "stress/scenarios/scenario.h"

#define X(name) &name##_scenario,
const scenario *const scenarios[] = {SCENARIOS(X) NULL};
