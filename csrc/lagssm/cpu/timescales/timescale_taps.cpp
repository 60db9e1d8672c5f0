// All sums are in float64, since the differences of F cancel digits.
#include "lagssm/cpu/timescales/timescale_taps.h"

#include <cmath>

#include "lagssm/cpu/support/tiling.h"

namespace lagssm::cpu {
namespace {

constexpr int64_t kLagsAtOnce = 96;  // their polynomials fit the first-level cache

// Tap j is later F[j + 1] + own F[j] + earlier F[j - 1], with F[-1] = 0.
struct Stencil {
  Stencil(int order, double dt)
      : later(order == 2 ? 1 / dt : order),
        own(order == 0 ? 1 : -order * later),
        earlier(order == 2 ? later : 0) {}

  double later;
  double own;
  double earlier;
};

// The Legendre polynomials at some consecutive lags that lie in one piece.
struct LagBlock {
  int64_t lag;
  int64_t count;
  int64_t padded;  // `count`, as whole vectors
  int64_t column;  // of the piece's series
  int64_t terms;
  Rows<const double> polynomials;
};

template <typename Body>
void for_each_lag_block(const ContinuousResponse& response, double dt, int64_t lags,
                        const Body& body) {
  constexpr int64_t kAll = LegendreSeries::kTerms;
  const Buffer<double> polynomials((kAll + 1) * kLagsAtOnce);
  double* const places = polynomials + kAll * kLagsAtOnce;
  for (int64_t lag = 0; lag < lags;) {
    const double age = static_cast<double>(lag) * dt;
    const int64_t index = response.piece_at(age);
    const ContinuousResponse::Piece& piece = response.pieces[index];
    const bool is_last = index + 1 == std::ssize(response.pieces);  // where F is a straight line
    const double room = is_last ? kLagsAtOnce : std::ceil((piece.start + piece.span - age) / dt);
    const int64_t count =
        std::min(lags - lag, static_cast<int64_t>(std::clamp<double>(room, 1, kLagsAtOnce)));
    const int64_t padded = round_up(count, kPad / 2);
    const int64_t terms = is_last ? 2 : kAll;
    const double first = (age - piece.start) / piece.span;
    const double step = dt / piece.span;
    for (int j = 0; j < static_cast<int>(count); ++j) places[j] = first + j * step;
    std::fill(places + count, places + padded, 0.0);
    primitives<double>().legendre(terms, padded, places, 1, LegendreSeries::kRatios.data(),
                                  polynomials.data());
    body(LagBlock{lag, count, padded, index * kAll, terms, {polynomials.data(), padded}});
    lag += count;
  }
}

}  // namespace

template <typename T>
TimescaleTaps<T>::TimescaleTaps(const Problem& problem,
                                std::shared_ptr<const ContinuousResponse> response,
                                const double* dt, const T* C)
    : problem_(problem),
      response_(std::move(response)),
      size_(problem.size - (response_->order == 2 ? 1 : 0)),
      dt_(dt),
      C_(C),
      bounded_(std::all_of(dt, dt + problem.groups, [&](double own) {
        return response_->serves(own, static_cast<double>(problem.length) * own);
      })) {}

template <typename T>
int64_t TimescaleTaps<T>::reach(int64_t channel) const {
  const double lags = response_->reach / dt_of(channel) + 2;
  return static_cast<int64_t>(std::min(lags, static_cast<double>(problem_.length)));
}

template <typename T>
TapCosts TimescaleTaps<T>::costs() const {
  constexpr double kEach = 2 * LegendreSeries::kTerms;  // a float64 product counts as two
  const auto shared_by =
      static_cast<double>(problem_.channels) / static_cast<double>(problem_.groups);
  const auto series =
      static_cast<double>(2 * size_ * columns_for(0, problem_.channels, problem_.length));
  return {
      .tap = kEach * (1.5 + 4 / shared_by), .channel = series, .lag = 2 * kEach, .state = series};
}

template <typename T>
int64_t TimescaleTaps<T>::columns_for(int64_t channel, int64_t channels, int64_t lags) const {
  double oldest = 0;
  for_each_run(problem_, channel, channels, channels, [&](int64_t first, int64_t /*count*/) {
    const auto last = static_cast<double>(std::min(lags, reach(channel + first)));
    oldest = std::max(oldest, last * dt_of(channel + first));
  });
  return (response_->piece_at(oldest) + 1) * LegendreSeries::kTerms;
}

template <typename T>
void TimescaleTaps<T>::write(int64_t channel, const TapRows<T>& rows) const {
  const int64_t channels = rows.channels();
  const int64_t columns = columns_for(channel, channels, rows.lags());
  const Buffer<double> readouts(channels * size_);
  for (int64_t h = 0; h < channels; ++h)
    std::copy_n(C_ + (channel + h) * problem_.size, size_, readouts + h * size_);
  const Buffer<double> series(channels * columns);
  primitives<double>().multiply({channels,
                                 size_,
                                 columns,
                                 {readouts.data(), size_},
                                 {response_->series.data(), response_->columns},
                                 {series.data(), columns}});

  constexpr int64_t kStride = kLagsAtOnce + 2;  // after the last two values of the block before
  const Buffer<double> values(channels * kStride);
  for_each_run(problem_, channel, channels, channels, [&](int64_t first, int64_t count) {
    const double dt = dt_of(channel + first);
    const Stencil stencil(response_->order, dt);
    for (int64_t h = 0; h < count; ++h) std::fill_n(values + h * kStride, 2, 0.0);
    const int64_t lags = std::min(reach(channel + first), rows.lags());
    for_each_lag_block(*response_, dt, lags + 1, [&](const LagBlock& block) {
      primitives<double>().multiply({count,
                                     block.terms,
                                     block.padded,
                                     {series + (first * columns + block.column), columns},
                                     block.polynomials,
                                     {values + 2, kStride}});
      for (int64_t h = 0; h < count; ++h) {  // F[j] completes tap j - 1
        double* const F = values + h * kStride;
        T* const taps = rows.at(first + h, block.lag).data;
#pragma omp simd
        for (int64_t j = block.lag == 0 ? 1 : 0; j < block.count; ++j) {
          taps[j - 1] = static_cast<T>(stencil.earlier * F[j] + stencil.own * F[j + 1] +
                                       stencil.later * F[j + 2]);
        }
        F[0] = F[block.count];
        F[1] = F[block.count + 1];
      }
    });
  });
  for (int64_t h = 0; size_ < problem_.size && h < channels; ++h)
    *rows.at(h).data += C_[(channel + h) * problem_.size + size_];
}

template <typename T>
Buffer<double> TimescaleTaps<T>::weighted_sums(int64_t channel, int64_t channels, int64_t rows,
                                               int64_t lags, Rows<const T> weights,
                                               int64_t outputs) const {
  const int64_t columns = columns_for(channel, channels, lags);
  const auto moments = Buffer<double>::zeros(channels * rows * columns);
  const Buffer<double> of_F(channels * rows * kLagsAtOnce);
  const Buffer<double> part(channels * rows * LegendreSeries::kTerms);
  const Buffer<T> near(kLagsAtOnce + 2);
  for_each_run(problem_, channel, channels, channels, [&](int64_t first, int64_t count) {
    const double dt = dt_of(channel + first);
    const Stencil stencil(response_->order, dt);
    const int64_t present = std::min(reach(channel + first), lags);
    for_each_lag_block(*response_, dt, present + 1, [&](const LagBlock& block) {
      const int64_t begin = std::max<int64_t>(block.lag - 1, 0);
      const int64_t end = std::min(block.lag + block.count + 1, present);
      for (int64_t s = 0; s < count * rows; ++s) {
        const T* own = weights.data + (first * rows + s) * weights.stride + begin;
        if (end - begin < block.count + 2) {  // beyond either end, the weights are zero
          std::fill_n(near.data(), block.count + 2, T(0));
          std::copy_n(own, end - begin, near + (begin + 1 - block.lag));
          own = near.data();
        }
        double* const to = of_F + s * block.padded;
        primitives<T>().stencil(block.count, own, stencil.later, stencil.own, stencil.earlier, to);
        std::fill(to + block.count, to + block.padded, 0.0);
      }
      primitives<double>().multiply_transposed({count * rows,
                                                block.padded,
                                                block.terms,
                                                {of_F.data(), block.padded},
                                                block.polynomials,
                                                {part.data(), block.terms}});
      for (int64_t s = 0; s < count * rows; ++s) {
        add_to(moments + ((first * rows + s) * columns + block.column), part + s * block.terms,
               block.terms);
      }
    });
  });
  Buffer<double> sums(channels * rows * outputs);
  primitives<double>().multiply_transposed({channels * rows,
                                            columns,
                                            outputs,
                                            {moments.data(), columns},
                                            {response_->series.data(), response_->columns},
                                            {sums.data(), outputs}});
  return sums;
}

template <typename T>
void TimescaleTaps<T>::learn(int64_t channel, const TapRows<T>& gradient,
                             const ReadoutSums<T>& sums) const {
  const int64_t outputs = sums.log_dt ? 2 * size_ : size_;
  const Rows<T> weights = gradient.at(0);
  const Buffer<double> totals = weighted_sums(channel, gradient.channels(), 1, gradient.lags(),
                                              {weights.data, weights.stride}, outputs);
  for (int64_t h = 0; h < gradient.channels(); ++h) {
    const int64_t row = (channel + h) * problem_.size;
    const double* const own = totals + h * outputs;
    if (sums.C) add_scaled(sums.C + row, 1, own, size_);
    if (sums.C && size_ < problem_.size) sums.C[row + size_] += *gradient.at(h).data;
    if (sums.log_dt)
      sums.log_dt[channel + h] +=
          static_cast<T>(std::inner_product(own + size_, own + outputs, C_ + row, 0.0));
  }
}

// The last state is the sum of the response at lag j times the sample j before the end.
template <typename T>
void TimescaleTaps<T>::encode(const Problem& part, const Signal<const T>& u, T* final) const {
  constexpr int64_t kTileLags = 8192;  // of all rows together, unless one alone is longer
  Problem backwards = part;
  backwards.reversed = true;
  const int64_t rows = std::clamp<int64_t>(kTileLags / part.length, 1, std::min(kPad, part.batch));
  const int64_t vectors = ceil_div(part.own_count(), kPad);
  const double cost = static_cast<double>(part.batch * part.own_count()) *
                      (costs().state + costs().lag * static_cast<double>(part.length));
  const auto run = [&](const Share& share) {
    for (int64_t task = share.begin; task < share.end; ++task) {
      const int64_t channel = part.own.begin + task % vectors * kPad;
      const int64_t row = task / vectors * rows;
      Tile tile{channel, std::min(kPad, part.own_end() - channel),
                row,     std::min(rows, part.batch - row),
                0,       0};
      for (int64_t h = 0; h < tile.channels; ++h)
        tile.samples = std::max(tile.samples, reach(channel + h));
      const int64_t lags = tile.samples;
      const int64_t stride = round_up(lags, 2 * kPad) + kPad;  // an odd number of cache lines
      const Buffer<T> samples(tile.sequences() * stride);
      for (int64_t r = 0; r < tile.rows; ++r)
        load_tile(backwards, {channel, tile.channels, row + r, 1, 0, lags}, u, samples + r * stride,
                  tile.rows * stride);
      const Buffer<double> sums =
          weighted_sums(channel, tile.channels, tile.rows, lags, {samples.data(), stride}, size_);
      for (int64_t s = 0; s < tile.sequences(); ++s) {
        T* const state = final + part.state_offset(row + s % tile.rows, channel + s / tile.rows);
        std::copy_n(sums + s * size_, size_, state);
        if (size_ < part.size) state[size_] = samples[s * stride];
      }
    }
  };
  run_workers(part.threads, workers_for(part.threads, cost), vectors * ceil_div(part.batch, rows),
              run);
}

template class TimescaleTaps<float>;
template class TimescaleTaps<double>;

}  // namespace lagssm::cpu
