// Prints each change of label. Rows of numbers in a file stand in for a sensor.
#include <stdio.h>

#include "gestures.h"

static gestures_state state;

static int read_sensor(FILE* rows, float* inputs) {
  for (int i = 0; i < GESTURES_INPUTS; ++i) {
    if (fscanf(rows, "%f%*[, \t]", inputs + i) != 1) return 0;  // NOLINT(bugprone-*)
  }
  return 1;
}

int main(int argc, char** argv) {
  FILE* const rows = argc > 1 ? fopen(argv[1], "r") : NULL;
  if (!rows) return puts("expected a file, with the features of one sample on each line"), 1;
  float inputs[GESTURES_INPUTS];
  float scores[GESTURES_OUTPUTS];
  int label = -1;
  gestures_reset(&state);
  for (long row = 0; read_sensor(rows, inputs); ++row) {
    gestures_step(&state, inputs, scores);
    if (gestures_best(scores) == label) continue;
    label = gestures_best(scores);
    printf("%ld\t%s\n", row, gestures_class_name(label));
  }
  if (!feof(rows)) return puts("stopped at something that is not a number"), 1;
  return 0;
}
