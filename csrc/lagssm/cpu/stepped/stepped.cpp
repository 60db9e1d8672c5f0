#include "lagssm/cpu/algorithms.h"
#include "lagssm/cpu/simd/primitives.h"
#include "lagssm/cpu/support/driver.h"

namespace lagssm::cpu {
namespace {

constexpr int64_t kSteppedSequences = 24;

// Sequences [begin, end) of one timescale, numbered row by row.
template <typename T>
void step_sequences(const Problem& problem, const double* A, const double* B,
                    const Forward<T>& args, int64_t group, int64_t begin, int64_t end,
                    double* states, double* next) {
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
    primitives<double>().multiply_transposed({.rows = end - begin,
                                              .depth = size,
                                              .columns = size,
                                              .left = {states, width},
                                              .right = {A + group * size * size, size},
                                              .out = {next, width}});
    std::swap(states, next);
    each_sequence([&](int64_t row, int64_t channel, int64_t at) {
      const int64_t length = problem.length_of(row);
      if (time >= length) return;

      const double u = *args.u.at(row, time, channel);
      T* const last =
          time + 1 == length ? shifted(args.final, problem.state_offset(row, channel)) : nullptr;
      const double y = simd.absorb(size, states + at, u, B + group * size,
                                   shifted(args.C, channel * size), last);
      if (args.y.data)
        *args.y.at(row, time, channel) = static_cast<T>(y + (args.D ? args.D[channel] * u : 0));
    });
  }
}

// A task is one block of the sequences of one timescale.
template <typename T>
struct SteppedWorker {
  void run(int64_t task, const ReadoutSums<T>& /*sums*/) const {
    const int64_t group = task / blocks;
    const int64_t sequences =
        problem.batch * (problem.first_channel(group + 1) - problem.first_channel(group));
    const int64_t begin = task % blocks * kSteppedSequences;
    if (begin >= sequences) return;
    step_sequences(problem, A, B, args, group, begin,
                   std::min(begin + kSteppedSequences, sequences), states.data(),
                   states + states.size() / 2);
  }

  const Problem& problem;
  const double* A;
  const double* B;
  const Forward<T>& args;
  int64_t blocks;
  Buffer<double> states{2 * kSteppedSequences * round_up(problem.size, kPad)};
};

}  // namespace

template <typename T>
void stepped_forward(const Problem& problem, const double* A, const double* B,
                     const Forward<T>& args) {
  const int64_t blocks =
      ceil_div(problem.batch * ceil_div(problem.channels, problem.groups), kSteppedSequences);
  const auto cost = static_cast<double>(2 * problem.batch * problem.length * problem.channels *
                                        problem.size * problem.size);
  drive<T>(problem, {workers_for(problem.threads, cost), problem.groups * blocks}, {},
           [&](int64_t) { return SteppedWorker<T>{problem, A, B, args, blocks}; });
}

template void stepped_forward(const Problem&, const double*, const double*, const Forward<float>&);
template void stepped_forward(const Problem&, const double*, const double*, const Forward<double>&);

}  // namespace lagssm::cpu
