// Runs the model in model.h over a file of series, on the host or on the emulated board.
//
//   driver IN OUT EVERY
//
// IN has, for each series, its length as an int and then its samples as floats. OUT gets the
// outputs after every sample if EVERY is 1, and else after each series.
#include <stdio.h>

#include "model.h"

#ifdef __arm__
#define SYSTICK ((volatile unsigned long*)0xE000E010)
#else
static unsigned long SYSTICK[3];
#endif

// Kept apart, so that its own size and stack can be measured.
__attribute__((noinline)) void step(model_state* own, const float* inputs, float* outputs) {
  model_step(own, inputs, outputs);
}

#ifndef STEP_ALONE
static model_state state;

int main(int argc, char** argv) {
  if (argc != 4) return 2;
  FILE* const in = fopen(argv[1], "rb");
  FILE* const out = fopen(argv[2], "wb");
  float inputs[MODEL_INPUTS];
  float outputs[MODEL_OUTPUTS];
  unsigned long ticks = 0;
  int length = 0;
  SYSTICK[1] = 0xFFFFFF;
  SYSTICK[0] = 5;  // counts down, with the processor's clock
  while (fread(&length, sizeof(length), 1, in) == 1) {
    model_reset(&state);
    while (length-- && fread(inputs, sizeof(inputs), 1, in) == 1) {
      const int answers = argv[3][0] == '1' || length == 0;
      const unsigned long before = SYSTICK[2];
      step(&state, inputs, answers ? outputs : NULL);
      ticks += (before - SYSTICK[2]) & 0xFFFFFF;
      if (answers) fwrite(outputs, sizeof(outputs), 1, out);
    }
  }
  printf("%lu %d %d\n", ticks, (int)sizeof(state), MODEL_OUTPUTS);
  return fclose(out);
}
#endif
