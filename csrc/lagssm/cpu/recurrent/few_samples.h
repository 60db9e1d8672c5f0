// The recurrent algorithm for states too large for registers. Each sample costs a product with A,
// so it suits only the few samples of a step. It reads A where it lies, in float64: finding a table
// in the cache would take longer than the whole call.
#pragma once

#include "lagssm/cpu/support/arguments.h"
#include "lagssm/cpu/support/buffer.h"
#include "lagssm/cpu/support/lanes.h"
#include "lagssm/cpu/support/parallel.h"

namespace lagssm::cpu {

inline constexpr int64_t kSequencesAtOnce = 24;

// Sequences [begin, end) of one timescale, numbered row by row.
template <typename T>
void step_sequences(const Problem& problem, const StepMatrices& matrices, const Forward<T>& args,
                    int64_t group, int64_t begin, int64_t end, double* states, double* next) {
  const Primitives<T>& simd = primitives<T>();
  const int64_t size = problem.size;
  const int64_t width = round_up(size, kPad);
  const int64_t first = problem.first_channel(group);
  const int64_t channels = problem.first_channel(group + 1) - first;
  const auto each_sequence = [&](const auto& body) {
    int64_t row = begin / channels;
    int64_t h = begin % channels;
    for (int64_t s = 0; s < end - begin; ++s) {
      body(row, first + h, s * width);
      if (++h == channels) h = 0, ++row;
    }
  };

  each_sequence([&](int64_t row, int64_t channel, int64_t at) {
    if (args.initial) {
      simd.widen(size, args.initial + problem.state_offset(row, channel), states + at);
    } else {
      std::fill_n(states + at, size, 0.0);
    }
  });
  for (int64_t time = 0; time < problem.length; ++time) {
    if (time > 0 || args.initial) {  // otherwise the states are zeros
      primitives<double>().multiply_transposed({.rows = end - begin,
                                                .depth = size,
                                                .columns = size,
                                                .left = {states, width},
                                                .right = {matrices.A + group * size * size, size},
                                                .out = {next, width}});
      std::swap(states, next);
    }
    each_sequence([&](int64_t row, int64_t channel, int64_t at) {
      const int64_t length = problem.length_of(row);
      if (time >= length) return;

      if (args.resets.data && *from_time(problem, args.resets, row, time, 0).data)
        std::fill_n(states + at, size, 0.0);
      const double u = *from_time(problem, args.u, row, time, channel).data;
      T* const last =
          time + 1 == length ? shifted(args.final, problem.state_offset(row, channel)) : nullptr;
      const double y = simd.absorb(size, states + at, u, matrices.B + group * size,
                                   shifted(args.C, channel * size), last);
      if (args.y.data)
        *from_time(problem, args.y, row, time, channel).data =
            static_cast<T>(y + (args.D ? args.D[channel] * u : 0));
    });
  }
}

template <typename T>
void few_samples_forward(const Problem& problem, const StepMatrices& matrices,
                         const Forward<T>& args) {
  const int64_t blocks =
      ceil_div(problem.batch * ceil_div(problem.channels, problem.groups), kSequencesAtOnce);
  const auto cost = static_cast<double>(2 * problem.batch * problem.length * problem.channels *
                                        problem.size * problem.size);
  const auto run = [&](const Share& share) {
    const Buffer<double> states(2 * kSequencesAtOnce * round_up(problem.size, kPad));
    for (int64_t task = share.begin; task < share.end; ++task) {
      const int64_t group = task / blocks;
      const int64_t begin = task % blocks * kSequencesAtOnce;
      const int64_t end = std::min(
          begin + kSequencesAtOnce,
          problem.batch * (problem.first_channel(group + 1) - problem.first_channel(group)));
      if (begin < end)
        step_sequences(problem, matrices, args, group, begin, end, states.data(),
                       states + states.size() / 2);
    }
  };
  run_workers(problem.threads, workers_for(problem.threads, cost), problem.groups * blocks, run);
}

}  // namespace lagssm::cpu
