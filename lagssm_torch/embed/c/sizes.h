// Stands in for a model's own sizes, so that the templates compile and can be linted. Every part
// that a model can have is on.
#pragma once

#define MODEL_INPUTS 1
#define MODEL_OUTPUTS 3
#define MODEL_FEATURES 4
#define MODEL_CHANNELS 4
#define MODEL_BLOCKS 2
#define MODEL_SIZE 4
#define MODEL_ADAPTIVE_SIZE 4
#define MODEL_STATES 4
#define MODEL_GROUP 8
#define MODEL_PARTS 1
#define MODEL_REACH 3000.0F
#define MODEL_SAMPLE_RATE 8000
#define MODEL_FRAME_RATE 100
#define MODEL_BAND_SIZE 8
#define MODEL_EMPHASIS 0.95F
#define MODEL_FLOOR 1e-5F
#define MODEL_SILENCE 1e-14F
#define MODEL_FRONT_SIZE 8
#define MODEL_STRIDE 16
#define MODEL_POOL 2
#define MODEL_SEGMENTS 2
#define MODEL_SEGMENT_ROWS 8
#define MODEL_ROWS 16
#define MODEL_HOP 2
#define MODEL_MEMORIES 2
#define MODEL_MEMORY_SIZE 8
#define MODEL_READOUTS 32
#define MODEL_LEAST_WIN 1e-5F
#define MODEL_SOUNDS 1
#define MODEL_INPUT_LIMIT 1.0F
#define MODEL_OUTPUT_LIMIT 1.0F

#define MODEL_HAS_ADAPTIVE 1
#define MODEL_HAS_BANDS 1
#define MODEL_HAS_BARE 1
#define MODEL_HAS_CLASSES 1
#define MODEL_HAS_ENDS 1
#define MODEL_HAS_FIXED 1
#define MODEL_HAS_FRONT 1
#define MODEL_HAS_GATED 1
#define MODEL_HAS_LIMITS 1
#define MODEL_HAS_NAMES 1
#define MODEL_HAS_POOL 1
#define MODEL_HAS_TANH 1
