// Stands in for a model's own weights, as sizes.h does for its sizes.
#pragma once

#include "types.h"

extern const char* const model_input_names[];
extern const char* const model_class_names[];
extern const float model_centers[];
extern const float model_scales[];
extern const float model_knob_ranges[];
extern const float model_half_steps[];  // 8 / 2^i
extern const float model_bands[];
extern const float model_front[];
extern const float model_encoder[];
extern const model_block model_blocks[];
extern const float model_last_norm[];
extern const float model_head[];
extern const float model_mixes[];
extern const float model_memories[];
extern const float model_readouts[];
extern const long model_warm_ups[];
extern const signed char model_sees_differences[];
extern const short model_coefficients[];
extern const float model_units[];
extern const float model_intercepts[];
