// A few long signals cannot occupy every thread. Each is cut into segments, which run as the rows
// of a batch: once to find what each adds to the state, and again from their true initial states.
// That is half as much work again, in exchange for every thread and for full register tiles.
#include "lagssm/cpu/algorithms.h"
#include "lagssm/cpu/support/parallel.h"
#include "lagssm/cpu/support/square_matrices.h"

namespace lagssm::cpu {
namespace {

// One row of a signal, in the direction that the problem runs, as a batch of segments.
template <typename T>
Signal<T> as_segments(const Problem& problem, const Signal<T>& signal, int64_t row,
                      int64_t segment) {
  if (signal.data == nullptr) return {};
  const int64_t step = problem.reversed ? -signal.time_stride : signal.time_stride;
  return {signal.at(row, problem.reversed ? problem.length_of(row) - 1 : 0, 0), segment * step,
          step, signal.channel_stride};
}

// (A^(chunk * chunks))^T, by repeated squaring in float64.
template <typename T>
Buffer<double> long_power(const Tables<T>& tables, int64_t chunks) {
  const int64_t width = tables.width;
  Buffer<double> square(width * width);
  auto result = Buffer<double>::zeros(width * width);
  std::copy_n(tables.powers.back().transposed.data(), width * width, square.data());
  for (int64_t n = 0; n < width; ++n) {
    square[n * width + n] += tables.powers.back().diagonal[n];
    result[n * width + n] = 1;
  }
  for (; chunks > 0; chunks /= 2) {
    if (chunks % 2 == 1) result = product_of_squares(width, tables.triangular, result, square);
    if (chunks > 1) square = product_of_squares(width, tables.triangular, square, square);
  }
  return result;
}

// Turns the states that segments reach from rest into the true ones, in place.
template <typename T>
void link_segments(const Problem& segments, const TableSet<T>& tables, T* states) {
  const int64_t size = segments.size;
  run_workers(segments.threads, segments.groups, segments.groups, [&](const Share& share) {
    const Tables<T>& own = *tables[share.begin];
    const Buffer<double> power = long_power(own, segments.length / own.chunk);
    for (int64_t h = segments.first_channel(share.begin); h < segments.first_channel(share.end);
         ++h) {
      for (int64_t s = 1; s < segments.batch; ++s) {
        const T* const before = states + segments.state_offset(s - 1, h);
        T* const after = states + segments.state_offset(s, h);
        std::vector<double> sum(after, after + size);
        for (int64_t m = 0; m < size; ++m) {
          for (int64_t n = 0; n < size; ++n) sum[n] += before[m] * power[m * own.width + n];
        }
        std::ranges::copy(sum, after);
      }
    }
  });
}

template <typename T>
void run_row(const Problem& problem, const TableSet<T>& tables, const Forward<T>& args, int64_t row,
             int64_t wanted, int64_t shortest) {
  const int64_t length = problem.length_of(row);
  const int64_t segment = round_up(std::max(ceil_div(length, wanted), shortest), tables[0]->chunk);
  const int64_t count = ceil_div(length, segment);
  const int64_t state_size = problem.channels * problem.size;
  std::vector<int64_t> lengths(count, segment);
  lengths.back() = length - (count - 1) * segment;
  const Problem segments{.batch = count,
                         .length = segment,
                         .channels = problem.channels,
                         .size = problem.size,
                         .groups = problem.groups,
                         .lengths = lengths.data(),
                         .threads = problem.threads};

  Forward<T> split = args;
  split.u = as_segments(problem, args.u, row, segment);
  split.y = as_segments(problem, args.y, row, segment);
  split.weights = as_segments(problem, args.weights, row, segment);
  const auto states = Buffer<T>::zeros((count + 1) * state_size);
  if (args.initial) std::copy_n(args.initial + row * state_size, state_size, states.data());
  chunked_forward<T>(segments, tables, {.u = split.u, .final = states + state_size});
  link_segments(segments, tables, states.data());

  const Buffer<T> finals(count * state_size);
  split.initial = states.data();
  split.final = finals.data();
  if (!args.y.data && !args.weights.data) std::fill_n(lengths.begin(), count - 1, 0);
  chunked_forward(segments, tables, split);
  if (args.final)
    std::copy_n(finals + (count - 1) * state_size, state_size, args.final + row * state_size);
}

}  // namespace

template <typename T>
void segmented_forward(const Problem& problem, const TableSet<T>& tables, const Forward<T>& args,
                       int64_t segments, int64_t shortest) {
  for (int64_t row = 0; row < problem.batch; ++row) {
    if (problem.length_of(row) > 0) run_row(problem, tables, args, row, segments, shortest);
  }
}

template decltype(segmented_forward<float>) segmented_forward;
template decltype(segmented_forward<double>) segmented_forward;

}  // namespace lagssm::cpu
