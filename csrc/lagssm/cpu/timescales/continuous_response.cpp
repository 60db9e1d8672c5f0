#include "lagssm/cpu/timescales/continuous_response.h"

#include <cmath>
#include <limits>

#include "lagssm/cpu/support/square_matrices.h"

namespace lagssm::cpu {
namespace {

constexpr int64_t kTerms = LegendreSeries::kTerms;
constexpr int64_t kTermsOfH = kTerms - 2;  // which leaves room to integrate twice
constexpr double kPieceTolerance = 1e-9;   // of a state's largest response

// Converts between a series on an interval and those on its two halves.
class Halves {
 public:
  Halves() {
    for (int64_t half = 0; half < 2; ++half) {
      LegendreSeries below(1);  // P_k on that half, by the three-term recurrence
      LegendreSeries own(1);
      *own.term(0) = 1;
      for (int64_t k = 0; k < kTermsOfH; ++k) {
        const auto degree = static_cast<double>(k);
        for (int64_t m = 0; m < kTermsOfH; ++m) {
          split_[(half * kTerms + m) * kTerms + k] = *own.term(m);
          join_[(half * kTerms + k) * kTerms + m] =
              *own.term(m) * (degree + 0.5) / static_cast<double>(2 * m + 1);
        }
        const double weight = (2 * degree + 1) / (degree + 1);
        LegendreSeries next(1);
        next.add(weight, own.times_z());
        next.add(weight * static_cast<double>(half - 1), own);
        next.add(-degree / (degree + 1), below);
        below = std::exchange(own, std::move(next));
      }
    }
  }

  /// The best fit to both halves.
  LegendreSeries join(const LegendreSeries& first, const LegendreSeries& second) const {
    LegendreSeries whole = times(join_.data(), first);
    whole.add(1, times(join_ + kTerms * kTerms, second));
    return whole;
  }

  LegendreSeries half_of(const LegendreSeries& whole, int64_t half) const {
    return times(split_ + half * kTerms * kTerms, whole);
  }

 private:
  static LegendreSeries times(const double* matrix, const LegendreSeries& series) {
    const int64_t width = series.width();
    LegendreSeries result(width);
    primitives<double>().multiply({kTerms,
                                   kTerms,
                                   width,
                                   {matrix, kTerms},
                                   {series.term(0), width},
                                   {result.term(0), width}});
    return result;
  }

  Buffer<double> split_ = Buffer<double>::zeros(2 * kTerms * kTerms);
  Buffer<double> join_ = Buffer<double>::zeros(2 * kTerms * kTerms);
};

// A matrix, given as its padded transpose, applied to every value of a series.
LegendreSeries moved_by(const Buffer<double>& transposed, const LegendreSeries& series) {
  const int64_t width = series.width();
  LegendreSeries result(width);
  primitives<double>().multiply({kTerms,
                                 width,
                                 width,
                                 {series.term(0), width},
                                 {transposed.data(), width},
                                 {result.term(0), width}});
  return result;
}

// For each entry, a bound on its magnitude over the interval.
std::vector<double> bounds_of(const LegendreSeries& series) {
  std::vector<double> bounds(series.width());
  for (int64_t k = 0; k < kTerms; ++k) {
    for (int64_t n = 0; n < series.width(); ++n) bounds[n] += std::abs(series.term(k)[n]);
  }
  return bounds;
}

struct ResponsePiece {
  double span;
  LegendreSeries h;
};

// The first piece is short enough for a Taylor series. expm(span G) moves a piece on to the next,
// and the two are joined, with twice the span, whenever one polynomial fits both.
class PieceFinder {
 public:
  explicit PieceFinder(const Timescales& system)
      : size_(system.size),
        width_(round_up(size_, kPad)),
        triangular_(is_lower_triangular(system.G, size_)),
        own_{1, LegendreSeries(width_)},
        scales_(width_) {
    double squares = 0;
    for (int64_t i = 0; i < size_ * size_; ++i) squares += system.G[i] * system.G[i];
    own_.span = 1 / std::sqrt(squares);
    const Buffer<double> G = padded_transpose(system.G, size_, width_);
    for (int term = kTaylorTerms; term >= 0; --term) {
      own_.h = moved_by(G, own_.h).integral(own_.span);
      add_to(own_.h.term(0), system.b, size_);
    }
    const Buffer<double> flow(size_ * size_);
    exponentials({}, system.G, size_, 1, &own_.span, flow.data());
    flow_ = padded_transpose(flow.data(), size_, width_);
  }

  /// None if h grows, or does not die away within a table of reasonable size.
  std::vector<ResponsePiece> find() {
    std::vector<ResponsePiece> pieces;
    for (int doublings = 0;
         doublings < kMostDoublings && std::ssize(pieces) < kMostPieces + size_;) {
      std::ranges::transform(scales_, bounds_of(own_.h), scales_.begin(), std::ranges::max);
      if (!flow_is_below(kLargestFlow)) break;
      if (flow_is_below(kPieceTolerance)) {
        pieces.push_back(std::move(own_));
        return pieces;
      }
      LegendreSeries next = moved_by(flow_, own_.h);
      LegendreSeries joined = halves_.join(own_.h, next);
      if (fits(joined, 0, own_.h) && fits(joined, 1, next)) {
        own_ = {2 * own_.span, std::move(joined)};
        flow_ = product_of_squares(width_, triangular_, flow_, flow_);
        ++doublings;
      } else {
        pieces.push_back({own_.span, std::exchange(own_.h, std::move(next))});
      }
    }
    return {};
  }

 private:
  static constexpr int kTaylorTerms = 20;  // at a norm of 1, the next is below rounding
  static constexpr int kMostDoublings = 60;
  static constexpr int64_t kMostPieces = 32;  // and one more for each state
  static constexpr double kLargestFlow = 16;  // a memory's flow has a norm of about 1 at most

  bool flow_is_below(double limit) const {
    return std::all_of(flow_.data(), flow_ + flow_.size(),
                       [&](double entry) { return std::abs(entry) <= limit; });
  }

  bool fits(const LegendreSeries& joined, int64_t half, const LegendreSeries& wanted) const {
    LegendreSeries error = halves_.half_of(joined, half);
    error.add(-1, wanted);
    return std::ranges::equal(bounds_of(error), scales_, [](double own, double scale) {
      return own <= kPieceTolerance * scale;
    });
  }

  int64_t size_;
  int64_t width_;
  bool triangular_;
  Halves halves_;
  ResponsePiece own_;
  Buffer<double> flow_;         // the transpose of expm(own_.span G)
  std::vector<double> scales_;  // each state's largest response so far
};

// Samples |h| evenly on each piece, and finds where the rest of its integral stops counting.
double reach_of(const std::vector<ResponsePiece>& pieces, int64_t size) {
  // The derivative in log dt is h times the age, which by then is about 16 time constants.
  constexpr double kNegligible = std::numeric_limits<float>::epsilon() / 16;
  constexpr int64_t kSamples = 32;
  std::vector<double> places(kSamples);
  for (int i = 0; i < kSamples; ++i) places[i] = (i + 0.5) / kSamples;
  const Buffer<double> polynomials(kTerms * kSamples);
  primitives<double>().legendre(kTerms, kSamples, places.data(), 1, LegendreSeries::kRatios.data(),
                                polynomials.data());

  const int64_t width = pieces[0].h.width();
  const int64_t samples = std::ssize(pieces) * kSamples;
  const Buffer<double> values(samples * width);
  std::vector<double> ends;
  for (const ResponsePiece& piece : pieces) {
    primitives<double>().multiply({.rows = kSamples,
                                   .depth = kTerms,
                                   .columns = width,
                                   .left = {polynomials.data(), kSamples},
                                   .right = {piece.h.term(0), width},
                                   .out = {values + std::ssize(ends) * width, width},
                                   .left_transposed = true});
    for (int i = 0; i < kSamples; ++i)
      ends.push_back((ends.empty() ? 0 : ends.back()) + piece.span / kSamples);
  }
  const auto area = [&](int64_t i, int64_t n) {
    return std::abs(values[i * width + n]) * pieces[i / kSamples].span;
  };
  int64_t last = 0;
  for (int64_t n = 0; n < size; ++n) {
    double spare = 0;
    for (int64_t i = 0; i < samples; ++i) spare += area(i, n) * kNegligible;
    int64_t i = samples - 1;
    while (i > last && (spare -= area(i, n)) >= 0) --i;
    last = i;
  }
  return ends[last];
}

// An initial state can be where b never leads, so the whole flow must have died away too.
bool has_faded(const Timescales& system, double age) {
  const Buffer<double> flow(system.size * system.size);
  exponentials({}, system.G, system.size, 1, &age, flow.data());
  return std::all_of(flow.data(), flow + flow.size(), [](double entry) {
    return std::abs(entry) <= std::numeric_limits<float>::epsilon();
  });
}

}  // namespace

ContinuousResponse::ContinuousResponse(const Timescales& timescales) : order(timescales.order) {
  const int64_t size = timescales.size;
  std::vector<ResponsePiece> found = PieceFinder(timescales).find();
  if (found.empty()) return;
  reach = reach_of(found, size);
  while (std::isfinite(reach) && !has_faded(timescales, reach)) reach *= 1.125;
  const int64_t width = found[0].h.width();
  found.push_back({found.back().span, LegendreSeries(width)});
  columns = std::ssize(found) * kTerms;
  series = Buffer<double>(2 * size * columns);

  std::vector<double> integrals(order * width);  // their values at the start of the piece
  std::vector<double> scales(width);
  double start = 0;
  double gain = 0;
  for (auto& [span, F] : found) {
    std::ranges::transform(scales, bounds_of(F), scales.begin(), std::ranges::max);
    for (int64_t i = 0; i < order; ++i) {
      F = F.integral(span);
      add_to(F.term(0), &integrals[i * width], width);
      std::fill_n(&integrals[i * width], width, 0.0);
      for (int64_t k = 0; k < kTerms; ++k) add_to(&integrals[i * width], F.term(k), width);
    }
    // The derivative of F(j dt) in log dt is a F'(a). Under foh, the division by dt adds -F.
    const LegendreSeries derivative = F.derivative();
    LegendreSeries slope = derivative.times_z();
    slope.add(start / span, derivative);
    if (order == 2) slope.add(-1, F);

    double* const own = series + std::ssize(pieces) * kTerms;
    primitives<double>().gather(size, kTerms, {F.term(0), 1, width}, {own, columns});
    primitives<double>().gather(size, kTerms, {slope.term(0), 1, width},
                                {own + size * columns, columns});
    const std::vector<double> bounds = bounds_of(F);
    for (int64_t n = 0; n < size; ++n) {
      if (scales[n] > 0) gain = std::max(gain, bounds[n] / scales[n]);
    }
    pieces.push_back({start, span, gain});
    start += span;
  }
}

int64_t ContinuousResponse::piece_at(double age) const {
  return std::ranges::upper_bound(pieces, age, {}, &Piece::start) - pieces.begin() - 1;
}

bool ContinuousResponse::serves(double dt, double age) const {
  constexpr double kMostCancellation = 4e9;  // of float64's digits, this leaves float32's
  constexpr double kLongestStep = 1e6;       // times the reach
  return !pieces.empty() && dt > 0 && dt <= kLongestStep * reach &&
         pieces[piece_at(std::min(age, reach))].gain <= kMostCancellation * std::pow(dt, order);
}

}  // namespace lagssm::cpu
