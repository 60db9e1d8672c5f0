#include "lagssm/memory/memory.h"

#include <numbers>

#include "lagssm/memory/closed_forms.h"
#include "lagssm/memory/lag_integral.h"

namespace lagssm {
namespace {

template <typename T>
std::shared_ptr<T> not_null(const char* name, std::shared_ptr<T> pointer) {
  require(pointer != nullptr, name, " must not be null");
  return pointer;
}

void check_ages(const Array& ages) {
  for (const double age : ages) {
    if (age >= 0 && std::isfinite(age)) continue;
    throw std::invalid_argument(text("ages must be finite and not negative, got ", age));
  }
}

}  // namespace

Memory::Memory(std::shared_ptr<const Warp> warp, std::shared_ptr<const Basis> basis)
    : warp_(not_null("warp", std::move(warp))),
      basis_(not_null("basis", std::move(basis))),
      size_(require_size("basis size", basis_->size())),
      survey_(check_warp(*warp_)),
      warped_(basis_->warped(*warp_)) {}

std::string Memory::describe() const { return warp_->describe() + " + " + basis_->describe(); }

std::optional<double> Memory::legs_rate() const {
  if (!is_exact() || dynamic_cast<const bases::Legendre*>(basis_.get()) == nullptr) return {};
  return warp_->measure(single(0))[0];
}

LagIntegral Memory::lag_integral() const { return {*warp_, survey_, warped_, basis_->kinks()}; }

Vector Memory::impulse() const {
  return warped_.functions(single(0)) * warp_->measure(single(0))[0];
}

// Completes a step whose A, with no carrier, is known.
System Memory::with_inputs(const Matrix& A, double dt, Hold hold,
                           std::optional<double> carrier) const {
  if (!carrier) return apply_hold(hold, A, lag_integral().inputs(dt), impulse());
  require(std::isfinite(*carrier), "carrier must be finite, got ", *carrier);
  const double angle = 2 * std::numbers::pi * *carrier;
  Matrix turned(2 * size_, 2 * size_);
  turned << std::cos(angle) * A, -std::sin(angle) * A, std::sin(angle) * A, std::cos(angle) * A;
  Vector real_impulse = Vector::Zero(2 * size_);
  real_impulse.head(size_) = impulse();
  return apply_hold(hold, turned, lag_integral().inputs_on_carrier(dt, angle), real_impulse);
}

System Memory::discretize(double dt, Hold hold, std::optional<double> carrier) const {
  require_positive("dt", dt);
  if (const auto rate = legs_rate())
    return with_inputs(legendre_transition(size_, *rate * dt), dt, hold, carrier);
  // These closed forms give the inputs too, though not on a carrier.
  const auto completed = [&](const std::pair<Matrix, Matrix>& step, const Vector& b) {
    return carrier ? with_inputs(step.first, dt, hold, carrier)
                   : apply_hold(hold, step.first, step.second, b);
  };
  if (is_exact()) {
    const System continuous = generator();
    return completed(exponentiate(continuous, dt), continuous.B);
  }
  if (dynamic_cast<const warps::Window*>(warp_.get()) != nullptr &&
      dynamic_cast<const bases::Legendre*>(basis_.get()) != nullptr)
    return completed(legendre_window_step(size_, dt * warp_->measure(single(0))[0]), impulse());
  return discretize_by_quadrature(dt, hold, carrier);
}

System Memory::discretize_by_quadrature(double dt, Hold hold, std::optional<double> carrier) const {
  return with_inputs(lag_integral().transition(require_positive("dt", dt)), dt, hold, carrier);
}

System Memory::generator() const {
  return is_exact() ? muntz_generator(warped_.exponents, warp_->measure(single(0))[0])
                    : generator_by_quadrature();
}

System Memory::generator_by_quadrature() const { return lag_integral().generator(); }

Matrix Memory::functions(const Array& ages) const {
  check_ages(ages);
  const Matrix psi = warped_.functions(ages);
  return survey_.ends ? weighted(psi, (ages <= survey_.oldest).cast<double>()) : psi;
}

Array Memory::measure(const Array& ages) const {
  check_ages(ages);
  return warp_->measure(ages);
}

// The paper integrates over all of (0, 1]: our A, plus the stretch that the new sample occupies.
Matrix Memory::lag_matrix(double dt) const {
  return discretize(dt).A + lag_integral().overhang(dt);
}

// The overhang tends to dt b psi(0)^T.
Matrix Memory::lag_generator() const {
  if (const auto rate = legs_rate()) return *rate * legendre_lag_generator(size_);
  const System continuous = generator();
  return continuous.A + continuous.B * warped_.functions(single(0)).transpose();
}

}  // namespace lagssm
