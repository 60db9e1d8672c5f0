// Too few sequences would leave lanes and threads idle, so their rows are cut into segments. Each
// runs from rest, which gives what it adds to the state, and its total step. That is enough to
// carry the state from segment to segment. Each then runs again, from its true state.
#include <utility>

#include "lagssm/cpu/adaptive/adaptive.h"
#include "lagssm/cpu/adaptive/system.h"
#include "lagssm/cpu/support/parallel.h"
#include "lagssm/cpu/support/pieces.h"

namespace lagssm::cpu {
namespace {

// How many to cut each row into.
int64_t adaptive_segments(const Problem& problem, int64_t lanes) {
  constexpr int64_t kShortest = 256;
  const int64_t sequences = problem.batch * problem.channels;
  const int64_t workers =
      workers_for(problem.threads, 16.0 * static_cast<double>(sequences * problem.length));
  // Running twice must pay. Threads that shared a cache line of channels would gain nothing.
  const int64_t together = problem.channels < lanes ? lanes / problem.channels : 1;
  const int64_t shares = problem.batch * std::max<int64_t>(problem.channels / kPad, 1);
  const int64_t count = std::min(together * workers / shares, problem.length / kShortest);
  return count > 2 || (count == 2 && workers > 1) ? count : 1;
}

template <typename T>
class AdaptiveSegments {
 public:
  AdaptiveSegments(const Problem& whole, int64_t count, const AdaptiveInputs<T>& in,
                   std::atomic<bool>* has_odd_step)
      : whole_(whole),
        count_(count),
        batch_(whole, cut(whole, count), whole.reversed, false, false),
        rows_(batch_.problem()),
        starts_(new_states()),
        elapsed_(Buffer<double>::zeros(rows_.batch * whole.channels)),
        in_{batch_.view(in.u), batch_.view(in.steps), in.scales, in.C, in.D,
            nullptr,           batch_.view(in.resets)} {
    rows_.reversed = false;  // the views run backwards instead
    adaptive_rows_forward<T>(
        rows_, in_,
        {.final = starts_.data(), .elapsed = elapsed_.data(), .has_odd_step = has_odd_step});
    in_.initial = starts_.data();
  }

  void forward(const T* initial, const AdaptiveResults<T>& out) {
    carry(starts_, initial, out.final, /*is_gradient=*/false);
    if (out.y.data) adaptive_rows_forward<T>(rows_, in_, {batch_.view(out.y)});
  }

  void backward(const T* initial, const AdaptiveGradients<T>& grads) {
    carry(starts_, initial, nullptr, /*is_gradient=*/false);
    const Buffer<T> ends = new_states();
    const Signal<const T> grad_y = batch_.view(grads.y);
    if (grad_y.data)
      adaptive_rows_backward<T>(rows_, in_,
                                {.y = grad_y, .final = nullptr, .initial = ends.data()});
    carry(ends, grads.final, grads.initial, /*is_gradient=*/true);
    adaptive_rows_backward<T>(rows_, in_,
                              {grad_y, ends.data(), batch_.view(grads.u), batch_.view(grads.steps),
                               nullptr, grads.coefficients});
  }

 private:
  static std::vector<Piece> cut(const Problem& whole, int64_t count) {
    // An odd number of cache lines, or segments would compete for the same places in the cache.
    const int64_t each = (ceil_div(whole.length, count * kPad) | 1) * kPad;
    std::vector<Piece> pieces;
    for (int64_t i = 0; i < whole.batch * count; ++i) {
      const int64_t rest = whole.length_of(i / count) - i % count * each;
      const int64_t first = rest <= 0 ? 0 : whole.reversed ? rest - 1 : i % count * each;
      pieces.push_back({i / count, first, std::clamp<int64_t>(rest, 0, each)});
    }
    return pieces;
  }

  Buffer<T> new_states() const { return Buffer<T>::zeros(rows_.state_offset(rows_.batch, 0)); }

  bool has_reset(int64_t segment) const {
    for (int64_t t = 0; in_.resets.data && t < rows_.length_of(segment); ++t) {
      if (*in_.resets.at(segment, t, 0)) return true;
    }
    return false;
  }

  // Replaces what each segment adds by the value that enters it.
  void carry(const Buffer<T>& values, const T* first, T* last, bool is_gradient) const {
    const int64_t size = whole_.size;
    std::vector<double> carried(whole_.channels * size);
    for (int64_t row = 0; row < whole_.batch; ++row) {
      for (int64_t i = 0; i < std::ssize(carried); ++i)
        carried[i] = first ? first[whole_.state_offset(row, 0) + i] : 0;
      for (int64_t i = 0; i < count_; ++i) {
        const int64_t segment = row * count_ + (is_gradient ? count_ - 1 - i : i);
        const bool is_cleared = has_reset(segment);
        for (int64_t h = 0; h < whole_.channels && rows_.length_of(segment) > 0; ++h) {
          T* const own = values + rows_.state_offset(segment, h);
          double faded[kBernsteinStates] = {};
          if (!is_cleared) std::copy_n(&carried[h * size], size, faded);
          AdaptiveSystem<T>::basis_of(size).fade(faded, elapsed_[segment * whole_.channels + h],
                                                 is_gradient);
          for (int64_t n = 0; n < size; ++n)
            own[n] = static_cast<T>(std::exchange(carried[h * size + n], faded[n] + own[n]));
        }
      }
      for (int64_t i = 0; last && i < std::ssize(carried); ++i)
        last[whole_.state_offset(row, 0) + i] = static_cast<T>(carried[i]);
    }
  }

  const Problem& whole_;
  int64_t count_;
  PieceBatch batch_;
  Problem rows_;
  Buffer<T> starts_;
  Buffer<double> elapsed_;
  AdaptiveInputs<T> in_;
};

}  // namespace

template <typename T>
void adaptive_forward(const Problem& problem, const AdaptiveInputs<T>& in,
                      const AdaptiveResults<T>& out) {
  const int64_t count = adaptive_segments(problem, primitives<T>().by_lane.lanes);
  if (count == 1) return adaptive_rows_forward(problem, in, out);
  AdaptiveSegments<T>(problem, count, in, out.has_odd_step).forward(in.initial, out);
}

template <typename T>
void adaptive_backward(const Problem& problem, const AdaptiveInputs<T>& in,
                       const AdaptiveGradients<T>& grads) {
  const int64_t count = adaptive_segments(problem, primitives<T>().by_lane.lanes);
  if (count == 1) return adaptive_rows_backward(problem, in, grads);
  AdaptiveSegments<T>(problem, count, in, nullptr).backward(in.initial, grads);
}

template decltype(adaptive_forward<float>) adaptive_forward;
template decltype(adaptive_forward<double>) adaptive_forward;
template decltype(adaptive_backward<float>) adaptive_backward;
template decltype(adaptive_backward<double>) adaptive_backward;

}  // namespace lagssm::cpu
