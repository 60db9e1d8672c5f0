// A few long signals cannot fill every lane and thread. Each is cut into segments, which run as the
// rows of a batch: once to find what each adds to the state, and again from their true initial
// states. Backward does the same for the gradient of the state, from the last segment to the first.
#include <deque>

#include "lagssm/cpu/algorithms.h"
#include "lagssm/cpu/support/lanes.h"
#include "lagssm/cpu/support/parallel.h"
#include "lagssm/cpu/support/square_matrices.h"

namespace lagssm::cpu {
namespace {

template <typename T>
class Segments {
 public:
  Segments(const Problem& whole, const StepMatrices& matrices, int64_t length,
           const Signal<const bool>& resets)
      : whole_(whole), matrices_(matrices), problem_(whole), each_(whole.channels * whole.size) {
    for (int64_t row = 0; row < whole.batch; ++row) {
      const int64_t end = whole.length_of(row);
      for (int64_t time = 0; time < end; time += length) {
        lengths_.push_back(std::min(length, end - time));
        bool has_reset = false;
        if (resets.data != nullptr) {
          const Strided<const bool> own = from_time(whole, resets, row, time, 0);
          for (int64_t t = 0; t < lengths_.back(); ++t) has_reset |= own.data[t * own.row_stride];
        }
        segments_.push_back({row, time, time + length >= end, has_reset});
      }
    }
    problem_.batch = std::ssize(segments_);
    problem_.length = length;
    problem_.lengths = lengths_.data();
    problem_.reversed = false;
  }

  const Problem& problem() const { return problem_; }

  /// The same with only each row's last segment: the others have a length of 0.
  const Problem& last_alone() {
    for (size_t s = 0; s < segments_.size(); ++s) lengths_[s] *= segments_[s].is_last ? 1 : 0;
    return problem_;
  }

  /// Turns a signal of the whole problem into one with the segments as its rows.
  template <typename Value>
  void cut(Signal<Value>& signal) {
    if (signal.data == nullptr) return;
    std::vector<int64_t>& offsets = offsets_.emplace_back();
    for (const Segment& segment : segments_)
      offsets.push_back(from_time(whole_, signal, segment.row, segment.time, 0).data - signal.data);
    signal.row_offsets = offsets.data();
    if (whole_.reversed) signal.time_stride = -signal.time_stride;
  }

  enum class End : uint8_t { first, last };

  /// A state for each segment: its row's at that end, if there are any, and otherwise zeros.
  Buffer<T> spread(const T* of_rows, End end) const {
    auto states = Buffer<T>::zeros(problem_.batch * each_);
    for (int64_t s = 0; of_rows != nullptr && s < problem_.batch; ++s) {
      if (is_at(s, end)) std::copy_n(of_rows + segments_[s].row * each_, each_, states + s * each_);
    }
    return states;
  }

  /// The reverse.
  void collect(const Buffer<T>& states, End end, T* of_rows) const {
    for (int64_t s = 0; of_rows != nullptr && s < problem_.batch; ++s) {
      if (is_at(s, end)) std::copy_n(states + s * each_, each_, of_rows + segments_[s].row * each_);
    }
  }

  /// Carries `states` on from one end of each row. A segment passes on its own share, in `shares`,
  /// plus what A to its length makes of its state. From the last end, that is the transpose of A.
  void link(const Buffer<T>& shares, End from, const Buffer<T>& states) const {
    const int64_t size = whole_.size;
    const int64_t width = round_up(size, kPad);
    const bool is_back = from == End::last;
    const auto link_groups = [&](const Share& share) {
      std::vector<double> sum(size);
      for (int64_t g = share.begin; g < share.end; ++g) {
        const Buffer<double> power =
            transposed_power(matrices_.A + g * size * size, size, width, problem_.length);
        for (int64_t i = 0; i < problem_.batch; ++i) {
          const int64_t s = is_back ? problem_.batch - 1 - i : i;
          if (is_at(s, is_back ? End::first : End::last)) continue;
          // A last segment is shorter than the power, so its share must have its state in it.
          const bool passes = !segments_[s].has_reset && !segments_[s].is_last;
          for (int64_t h = whole_.first_channel(g); h < whole_.first_channel(g + 1); ++h) {
            const int64_t own = problem_.state_offset(s, h);
            std::copy_n(shares + own, size, sum.begin());
            for (int64_t m = 0; passes && m < size; ++m) {
              if (states[own + m] == 0) continue;  // the power of a growing A may be infinite
              for (int64_t n = 0; n < size; ++n)
                sum[n] += states[own + m] * power[is_back ? n * width + m : m * width + n];
            }
            std::ranges::copy(sum, states + (is_back ? own - each_ : own + each_));
          }
        }
      }
    };
    run_workers(
        whole_.threads,
        workers_for(whole_.threads, static_cast<double>(8 * whole_.groups * size * size * size)),
        whole_.groups, link_groups);
  }

  /// The state that each segment starts from. `u` and `resets` have been cut.
  Buffer<T> initial_states(const SegmentKernels<T>& kernels, const Signal<const T>& u,
                           const Signal<const bool>& resets, const T* initial) const {
    Buffer<T> states = spread(initial, End::first);
    const Buffer<T> shares(states.size());
    kernels.forward(problem_, {.u = u, .final = shares.data(), .resets = resets});
    link(shares, End::first, states);
    return states;
  }

 private:
  struct Segment {
    int64_t row;
    int64_t time;
    bool is_last;
    bool has_reset;
  };

  bool is_at(int64_t s, End end) const {
    return end == End::first ? segments_[s].time == 0 : segments_[s].is_last;
  }

  const Problem& whole_;
  StepMatrices matrices_;
  Problem problem_;
  int64_t each_;  // numbers in the states of one row
  std::vector<Segment> segments_;
  std::vector<int64_t> lengths_;
  std::deque<std::vector<int64_t>> offsets_;  // of each signal that was cut
};

}  // namespace

template <typename T>
void segmented_forward(const Problem& problem, const SegmentKernels<T>& kernels, Forward<T> args) {
  using End = typename Segments<T>::End;
  Segments<T> segments(problem, kernels.matrices, kernels.length, args.resets);
  if (segments.problem().batch == 0) return;
  segments.cut(args.u);
  segments.cut(args.y);
  segments.cut(args.weights);
  segments.cut(args.resets);
  const Buffer<T> initial = segments.initial_states(kernels, args.u, args.resets, args.initial);
  const Buffer<T> finals(args.final ? initial.size() : 0);
  args.initial = initial.data();
  T* const final = std::exchange(args.final, finals.data());
  kernels.forward(args.y.data || args.weights.data ? segments.problem() : segments.last_alone(),
                  args);
  segments.collect(finals, End::last, final);
}

template <typename T>
void segmented_backward(const Problem& problem, const SegmentKernels<T>& kernels,
                        Backward<T> args) {
  using End = typename Segments<T>::End;
  Segments<T> segments(problem, kernels.matrices, kernels.length, args.resets);
  if (segments.problem().batch == 0) return;
  segments.cut(args.u);
  segments.cut(args.grad_y);
  segments.cut(args.grad_u);
  segments.cut(args.resets);
  const bool needs_states = args.grad_A || args.grad_C;
  const Buffer<T> initial =
      needs_states ? segments.initial_states(kernels, args.u, args.resets, args.initial)
                   : Buffer<T>();
  const Buffer<T> grad_finals = segments.spread(args.grad_final, End::last);
  const Buffer<T> grad_initials(grad_finals.size());
  kernels.backward(segments.problem(),
                   {.u = args.u,
                    .C = args.C,
                    .grad_y = args.grad_y,
                    .grad_final = args.grad_final ? grad_finals.data() : nullptr,
                    .resets = args.resets,
                    .grad_initial = grad_initials.data()});
  segments.link(grad_initials, End::last, grad_finals);
  args.initial = initial.data();
  args.grad_final = grad_finals.data();
  T* const grad_initial = args.grad_initial;
  if (grad_initial != nullptr) args.grad_initial = grad_initials.data();
  kernels.backward(segments.problem(), args);
  segments.collect(grad_initials, End::first, grad_initial);
}

template decltype(segmented_forward<float>) segmented_forward;
template decltype(segmented_forward<double>) segmented_forward;
template decltype(segmented_backward<float>) segmented_backward;
template decltype(segmented_backward<double>) segmented_backward;

}  // namespace lagssm::cpu
