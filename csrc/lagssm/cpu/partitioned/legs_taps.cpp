// The impulse responses of Exponential + Legendre under zero-order hold, with no matrices, for
// timescales that change at every step of training. With z[j] = exp(-j decay),
//
//   k[j] = F(z[j]) - F(z[j + 1]),      F' = sum over n of C[n] sqrt(2n + 1) P_n(2z - 1)
//
// and F is a Legendre series too. It is summed in float64, since the differences cancel digits.
#include <cmath>
#include <limits>
#include <vector>

#include "lagssm/cpu/partitioned/taps.h"
#include "lagssm/cpu/support/tiling.h"

namespace lagssm::cpu {
namespace {

constexpr int64_t kLags = 48;  // at a time: their polynomials fit the first-level cache at N = 64

// P_n(2 z[j] - 1) as [n][j], for kLags values of j.
class Polynomials {
 public:
  Polynomials(double decay, const std::vector<double>& ratios)
      : decay_(decay), ratios_(ratios), shrinks_(kLags), values_(std::ssize(ratios) * kLags) {
    for (int j = 0; j < kLags; ++j) shrinks_[j] = std::exp(-j * decay);
  }

  Rows<const double> from(int64_t lag) {
    first_z_ = std::exp(-static_cast<double>(lag) * decay_);
    primitives<double>().legendre(std::ssize(ratios_), kLags, shrinks_.data(), first_z_,
                                  ratios_.data(), values_.data());
    return {values_.data(), kLags};
  }

  double z(int64_t j) const { return first_z_ * shrinks_[j]; }

 private:
  double decay_;
  const std::vector<double>& ratios_;
  Buffer<double> shrinks_;
  Buffer<double> values_;
  double first_z_ = 1;
};

template <typename T>
class LegsTaps : public Taps<T> {
 public:
  LegsTaps(const Problem& problem, const double* decays, const T* C)
      : problem_(problem), decays_(decays), C_(C) {
    for (int n = 0; n < round_up(problem.size + 1, kPad / 2); ++n) {  // whole vectors of degrees
      ratios_.push_back(n / (n + 1.0));
      norms_.push_back(std::sqrt(2 * n + 1));
      integrals_.push_back(0.5 / norms_.back());
    }
  }

  // What is left of a state's response from lag j on is at most z[j] sqrt(2N).
  int64_t reach(int64_t channel) const override {
    const double age = std::log(norms_[problem_.size] / std::numeric_limits<T>::epsilon());
    const double lags = age / decays_[problem_.group_of(channel)];
    return lags >= 0 && lags < static_cast<double>(problem_.length) ? 1 + static_cast<int64_t>(lags)
                                                                    : problem_.length;
  }

  double cost() const override {
    return static_cast<double>(problem_.size) *
           (3 + 6 * static_cast<double>(problem_.groups) / static_cast<double>(problem_.channels));
  }

  void write(int64_t channel, const TapRows<T>& rows) const override {
    const int64_t size = problem_.size;
    for_each_run(problem_, channel, rows.channels(), kPad, [&](int64_t first, int64_t count) {
      const auto series = Buffer<double>::zeros(count * (size + 1));
      for (int64_t h = 0; h < count; ++h) {
        for (int64_t n = 0; n < size; ++n) {
          const double weight = C_[(channel + first + h) * size + n] * integrals_[n];
          series[h * (size + 1) + n + 1] += weight;
          if (n > 1) series[h * (size + 1) + n - 1] -= weight;  // a constant cancels
        }
      }
      Polynomials polynomials(decays_[problem_.group_of(channel + first)], ratios_);
      const Buffer<double> values(count * kLags);
      const int64_t lags = std::min(reach(channel + first), rows.lags());
      for (int64_t lag = 0; lag < lags; lag += kLags - 1) {
        primitives<double>().multiply({.rows = count,
                                       .depth = size + 1,
                                       .columns = kLags,
                                       .left = {series.data(), size + 1},
                                       .right = polynomials.from(lag),
                                       .out = {values.data(), kLags}});
        for (int64_t h = 0, taps = std::min(kLags - 1, lags - lag); h < count; ++h) {
          const double* const F = values + h * kLags;
          T* const out = rows.at(first + h, lag).data;
#pragma omp simd
          for (int64_t j = 0; j < taps; ++j) out[j] = static_cast<T>(F[j] - F[j + 1]);
        }
      }
    });
  }

  // The loss is the sum of (gradient[j] - gradient[j - 1]) F(z[j]), and dz[j] / d decay = -j z[j].
  void learn(int64_t channel, const TapRows<T>& gradient,
             const ReadoutSums<T>& sums) const override {
    const int64_t size = problem_.size;
    const int64_t degrees = std::ssize(ratios_);
    for_each_run(problem_, channel, gradient.channels(), kPad, [&](int64_t first, int64_t count) {
      Polynomials polynomials(decays_[problem_.group_of(channel + first)], ratios_);
      const Buffer<double> weights(2 * count * kLags);  // for C and for the decay, in turn
      const Buffer<T> padded(kLags + 1);
      const Buffer<double> slopes(kLags);
      const Buffer<double> part(2 * count * degrees);
      const auto moments = Buffer<double>::zeros(part.size());
      const int64_t lags = std::min(reach(channel + first), gradient.lags());
      for (int64_t lag = 0; lag <= lags; lag += kLags) {
        const Rows<const double> values = polynomials.from(lag);
        for (int64_t j = 0; j < kLags; ++j)
          slopes[j] = -static_cast<double>(lag + j) * polynomials.z(j);
        for (int64_t h = 0; h < count; ++h) {
          const int64_t present = std::min(kLags, lags - lag);
          const T* const own = gradient.at(first + h, lag).data;
          padded[0] = lag > 0 ? own[-1] : 0;
          std::fill(std::copy_n(own, present, padded + 1), padded + kLags + 1, T(0));
          double* const for_C = weights + 2 * h * kLags;
#pragma omp simd
          for (int64_t j = 0; j < kLags; ++j) {
            for_C[j] = static_cast<double>(padded[j + 1]) - padded[j];
            for_C[kLags + j] = for_C[j] * slopes[j];
          }
        }
        primitives<double>().multiply_transposed(
            {2 * count, kLags, degrees, {weights.data(), kLags}, values, {part.data(), degrees}});
        add_to(moments.data(), part.data(), part.size());
      }
      for (int64_t h = 0; h < count; ++h) {
        const int64_t row = (channel + first + h) * size;
        const double* const own = moments + 2 * h * degrees;
        double slope = 0;
        for (int64_t n = 0; n < size; ++n) {
          if (sums.C)
            sums.C[row + n] +=
                static_cast<T>((own[n + 1] - (n > 1 ? own[n - 1] : 0)) * integrals_[n]);
          slope += C_[row + n] * norms_[n] * own[degrees + n];
        }
        if (sums.decays) sums.decays[channel + first + h] += static_cast<T>(slope);
      }
    });
  }

  // The last state is the sum of A^j B times the sample j before the end, summed in float64.
  void encode(const Sequences& rows, const Signal<const T>& u, T* final) const override {
    constexpr int64_t kRows = 16;
    constexpr int64_t kTileLags = 3 * (kLags - 1);
    const int64_t width = round_up(problem_.size, kPad);
    Problem backwards = problem_;
    backwards.reversed = true;
    int64_t lags = 0;
    for (int64_t h = 0; h < rows.channels; ++h) lags = std::max(lags, reach(rows.channel + h));
    const auto responses = Buffer<T>::zeros(kTileLags * width);

    for (int64_t row = rows.row, end = rows.row + rows.rows; row < end; row += kRows) {
      Tile tile{rows.channel, rows.channels, row, std::min(kRows, end - row), 0, 3 * kLags};
      const Buffer<T> samples(tile.sequences() * tile.samples);
      const Buffer<T> states(tile.sequences() * width);
      const auto sums = Buffer<double>::zeros(states.size());
      for (; tile.time < lags; tile.time += kTileLags) {
        load_tile(backwards, tile, u, samples.data());
        for_each_run(problem_, tile, kPad, [&](int64_t first, int64_t count) {
          const int64_t depth = std::min(kTileLags, reach(tile.channel + first) - tile.time);
          if (depth <= 0) return;
          Polynomials polynomials(decays_[problem_.group_of(tile.channel + first)], ratios_);
          for (int64_t j = 0; j < depth; j += kLags - 1)
            write_responses(polynomials.from(tile.time + j), {responses + j * width, width});
          primitives<T>().multiply(
              {.rows = count * tile.rows,
               .depth = depth,
               .columns = width,
               .left = {samples + first * tile.rows * tile.samples, tile.samples},
               .right = {responses.data(), width},
               .out = {states.data(), width}});
          double* const own = sums + first * tile.rows * width;
          const T* const part = states.data();
#pragma omp simd
          for (int64_t i = 0; i < count * tile.rows * width; ++i) own[i] += part[i];
        });
      }
      std::transform(sums.data(), sums + sums.size(), states.data(),
                     [](double sum) { return static_cast<T>(sum); });
      store_states<T>(problem_, tile, states.data(), width, final);
    }
  }

 private:
  /// A^j B as [j][n], for the lags j between those of the polynomials' values.
  void write_responses(Rows<const double> polynomials, Rows<T> out) const {
    const Buffer<T> by_degree(problem_.size * kLags);
    for (int64_t n = 0; n < problem_.size; ++n) {
      const double* const above = polynomials.data + (n + 1) * polynomials.stride;
      const double* const below =
          polynomials.data + std::max<int64_t>(n - 1, 0) * polynomials.stride;
      const double weight = integrals_[n];
      T* const own = by_degree + n * kLags;
#pragma omp simd
      for (int64_t j = 0; j < kLags - 1; ++j)
        own[j] = static_cast<T>(weight * ((above[j] - below[j]) - (above[j + 1] - below[j + 1])));
    }
    primitives<T>().gather(kLags - 1, problem_.size, {by_degree.data(), 1, kLags}, out);
  }

  Problem problem_;
  const double* decays_;
  const T* C_;
  std::vector<double> ratios_;     // for Primitives::legendre
  std::vector<double> norms_;      // sqrt(2n + 1)
  std::vector<double> integrals_;  // the integral of basis function n is this times P[n+1] - P[n-1]
};

}  // namespace

template <typename T>
std::unique_ptr<Taps<T>> legs_taps(const Problem& problem, const double* decays, const T* C) {
  return std::make_unique<LegsTaps<T>>(problem, decays, C);
}

template decltype(legs_taps<float>) legs_taps;
template decltype(legs_taps<double>) legs_taps;

}  // namespace lagssm::cpu
