#include "lagssm/memory/warps.h"

#include <unsupported/Eigen/SpecialFunctions>

namespace lagssm::warps {

// std::exp, because Eigen's vectorised exp stops at 1e-308 instead of reaching zero.
Array Exponential::position(const Array& ages) const {
  return ages.unaryExpr([this](double age) { return std::exp(-rate_ * age); });
}

Array PowerLaw::position(const Array& ages) const {
  return ages.unaryExpr(
      [this](double age) { return std::exp(-exponent_ * std::log1p(age / scale_)); });
}

PiecewiseLinear::PiecewiseLinear(double window, double ratio)
    : window_(require_positive("window", window)), ratio_(ratio) {
  require(ratio > 0 && ratio < 1, "ratio must be above 0 and below 1, got ", ratio);
}

PiecewiseLinear::PiecewiseLinear(double window, Power power)
    : window_(require_positive("window", window)), power_(power.value) {
  require(power_ > 1 && std::isfinite(power_),
          "power must be finite and above 1 for the shares to have a sum, got ", power_);
  zeta_ = Eigen::numext::zeta(power_, 1.0);
}

double PiecewiseLinear::share(double windows_before) const {
  return ratio_ > 0 ? (1 - ratio_) * std::pow(ratio_, windows_before)
                    : std::pow(windows_before + 1, -power_) / zeta_;
}

double PiecewiseLinear::share_after(double windows) const {
  return ratio_ > 0 ? std::pow(ratio_, windows) : Eigen::numext::zeta(power_, windows + 1) / zeta_;
}

Array PiecewiseLinear::position(const Array& ages) const {
  // Quadrature nodes come window by window, and the zeta function is slow.
  double window = -1;
  double older = 0;
  double own = 0;
  Array z(ages.size());
  for (Index i = 0; i < ages.size(); ++i) {
    if (const double before = windows_before(ages[i]); before != window) {
      window = before;
      older = share_after(window + 1);
      own = share(window);
    }
    z[i] = older + own * (window + 1 - ages[i] / window_);
  }
  return z;
}

Array PiecewiseLinear::measure(const Array& ages) const {
  return ages.unaryExpr([this](double age) { return share(windows_before(age)) / window_; });
}

std::string PiecewiseLinear::describe() const {
  return text("PiecewiseLinear(window=", window_,
              ratio_ > 0 ? text(", ratio=", ratio_) : text(", power=", power_), ")");
}

}  // namespace lagssm::warps
