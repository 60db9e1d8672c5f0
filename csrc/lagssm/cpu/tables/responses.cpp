#include "lagssm/cpu/tables/responses.h"

#include <bit>
#include <cmath>
#include <deque>
#include <limits>

#include "lagssm/cpu/tables/doubling.h"

namespace lagssm::cpu {
namespace {

constexpr double kLargestEntry = 16;  // a memory's powers have a norm of about 1 at most
constexpr size_t kReachDigits = 4;

// Looks for the first power M of A with |M| scales <= tolerance scales, entry by entry. That does
// not depend on the units of any state. Its entries must be as small too, since an initial state
// can be where B never leads.
class ReachSearch {
 public:
  ReachSearch(const Doubling& doubling, double tolerance)
      : width_(doubling.width),
        triangular_(doubling.triangular),
        tolerance_(tolerance),
        scales_(width_) {
    for (int64_t j = 0; j < doubling.span; ++j)
      add_magnitudes(doubling.responses + j * width_, 1, scales_.data());
  }

  // `power` is the transpose of A^lag. Gives 0 if the powers grow.
  int64_t from(Buffer<double> power, int64_t lag, int64_t horizon) {
    for (; !has_died(power); lag *= 2) {
      if (!is_bounded(power, kLargestEntry)) return 0;
      if (lag >= horizon) return lag;
      recent_.push_front(std::move(power));
      if (recent_.size() > kReachDigits) recent_.pop_back();
      power = product_of_squares(width_, triangular_, recent_[0], recent_[0]);
    }
    return recent_.empty() ? lag : refined(lag / 2);
  }

 private:
  // The next binary digits of the reach, which is over `alive` and at most twice that.
  int64_t refined(int64_t alive) {
    int64_t step = alive;
    for (size_t digit = 1; digit < recent_.size(); ++digit) {
      step /= 2;
      Buffer<double> later = product_of_squares(width_, triangular_, recent_[0], recent_[digit]);
      if (has_died(later)) continue;
      recent_[0] = std::move(later);
      alive += step;
    }
    return alive + step;
  }

  void add_magnitudes(const double* row, double scale, double* sums) const {
    const int64_t width = width_;
#pragma omp simd
    for (int64_t n = 0; n < width; ++n) sums[n] += std::abs(row[n]) * scale;
  }

  bool has_died(const Buffer<double>& transposed) const {
    std::vector<double> left(width_);
    for (int64_t m = 0; m < width_; ++m)
      add_magnitudes(transposed + m * width_, scales_[m], left.data());
    return is_bounded(transposed, tolerance_) &&
           std::ranges::equal(left, scales_, [&](double rest, double scale) {
             return std::isfinite(rest) && rest <= tolerance_ * scale;
           });
  }

  static bool is_bounded(const Buffer<double>& power, double limit) {
    return std::all_of(power.data(), power + power.size(),
                       [&](double entry) { return std::abs(entry) <= limit; });
  }

  int64_t width_;
  bool triangular_;
  double tolerance_;
  std::vector<double> scales_;
  std::deque<Buffer<double>> recent_;  // powers that have not died, the latest first
};

}  // namespace

template <typename T>
Responses<T>::Responses(const double* A, const double* B, int64_t size, int64_t horizon)
    : size(size),
      width(round_up(size, kPad)),
      chunk(std::clamp<int64_t>(static_cast<int64_t>(std::bit_floor<uint64_t>(width)), 64, 256)),
      impulses(width * chunk) {
  Doubling doubling(A, B, size, chunk);
  while (doubling.span < chunk) doubling.advance();
  triangular = doubling.triangular;
  const Buffer<T> rows = rounded<T>(doubling.responses);
  primitives<T>().gather(width, chunk, {rows + (chunk - 1) * width, 1, -width},
                         {impulses.data(), chunk});
  Power<T> split = split_diagonal<T>(doubling.power, width);
  power = std::move(split.matrix);
  diagonal = std::move(split.diagonal);

  ReachSearch search(doubling, std::numeric_limits<T>::epsilon());
  reach = search.from(std::move(doubling.power), chunk, horizon);
}

template struct Responses<float>;
template struct Responses<double>;

}  // namespace lagssm::cpu
