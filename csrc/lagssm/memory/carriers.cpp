#include "lagssm/memory/carriers.h"

#include <Eigen/LU>
#include <numbers>
#include <utility>

namespace lagssm {
namespace {

// The angular frequency, in the warp's units, at which the state holds half as much of a tone's
// energy as of a constant's. It is N times the rate for Exponential + Legendre.
double cutoff_of(const Memory& memory) {
  const System system = memory.generator();
  const auto energy = [&](double omega) {
    Eigen::MatrixXcd resolvent = -system.A.cast<std::complex<double>>();
    resolvent.diagonal().array() += std::complex(0.0, omega);
    return resolvent.partialPivLu().solve(system.B.cast<std::complex<double>>()).squaredNorm();
  };
  const double half = energy(0) / 2;
  double below = 0;
  double above = memory.measure(single(0))[0] / 16;
  while (energy(above) > half) below = std::exchange(above, 2 * above);
  for (int i = 0; i < 40; ++i) {
    const double middle = (below + above) / 2;
    (energy(middle) > half ? below : above) = middle;
  }
  return above;
}

// Frequencies at equal steps of the spacing's own scale.
Array spaced(Spacing spacing, Index count, double low, double high) {
  constexpr double kMelCorner = 700;  // in Hz: the mel scale is the logarithm of f + 700
  if (spacing == Spacing::linear) return Array::LinSpaced(count, low, high);
  const double offset = spacing == Spacing::mel ? kMelCorner : 0;
  return Array::LinSpaced(count, std::log(low + offset), std::log(high + offset)).exp() - offset;
}

}  // namespace

Bands spaced_bands(const Memory& memory, Index count, const BandOptions& options) {
  require(count >= 1, "count must be at least 1, got ", count);
  const double rate = require_positive("sample_rate", options.sample_rate);
  const bool is_logarithmic = options.spacing == Spacing::logarithmic;
  const double high = options.high.value_or(kHighestCarrier * rate);
  require(high > 0 && high <= kHighestCarrier * rate,
          "high must be above 0 and at most half of sample_rate = ", rate, ", got ", high);
  const double low = options.low.value_or(is_logarithmic ? high / 256 : 0);
  require(low < high && (is_logarithmic ? low > 0 : low >= 0), "low must be ",
          is_logarithmic ? "above" : "at least", " 0 and below high = ", high, ", got ", low);
  const double dt_for_each_cycle =
      std::numbers::pi * require_positive("width", options.width) / cutoff_of(memory);
  const Array points = spaced(options.spacing, 2 * count + 1, low, high) / rate;  // edge, centre...
  Bands bands;
  for (Index centre = 1; centre < points.size(); centre += 2) {
    bands.dt.push_back(dt_for_each_cycle * (points[centre + 1] - points[centre - 1]));
    bands.carrier.push_back(points[centre]);
  }
  return bands;
}

void check_carriers(const std::vector<double>& carriers, Index channels) {
  require(!carriers.empty() && std::ssize(carriers) <= channels,
          "carrier must have from 1 to channels = ", channels, " values, got ", carriers.size());
  for (const double value : carriers) {
    require(value >= 0 && value <= kHighestCarrier,
            "carrier must be from 0 to 0.5 cycles a sample, got ", value,
            value > 1 ? ". Divide a frequency in Hz by the sample rate" : "");
  }
}

Bands paired_bands(const Memory& memory, Index channels, Bands given) {
  auto& [dt, carrier] = given;
  check_carriers(carrier, channels);
  if (dt.empty()) dt = spaced_bands(memory, std::ssize(carrier)).dt;
  require(2 * memory.size() <= kMaxBasisSize,
          "a carrier doubles the state, so the basis must have ", "at most ", kMaxBasisSize / 2,
          " functions, got ", memory.size());
  if (dt.size() == 1) dt.resize(carrier.size(), dt.front());
  if (carrier.size() == 1) carrier.resize(dt.size(), carrier.front());
  require(carrier.size() == dt.size(), "carrier must have one value, or one for each of the ",
          dt.size(), " of dt, got ", carrier.size());
  return given;
}

}  // namespace lagssm
