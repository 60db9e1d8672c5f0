#include "lagssm/memory/time_varying.h"

#include "lagssm/memory/bases.h"
#include "lagssm/memory/lag_integral.h"
#include "lagssm/memory/type_name.h"
#include "lagssm/memory/warps.h"

namespace lagssm {
namespace {

// A time-dependent warp at one time, as a warp of age.
class Snapshot final : public Warp {
 public:
  Snapshot(const TimeWarp& warp, double time) : warp_(warp), time_(time) {}
  Array position(const Array& ages) const override {
    const Array z = warp_.position(time_, time_ - ages);
    return (z < 0).select(0, z);
  }
  Array measure(const Array& ages) const override {
    return (position(ages) > 0).select(warp_.measure(time_, time_ - ages), 0);
  }

 private:
  const TimeWarp& warp_;
  double time_;
};

WarpedBasis seen_through(const Basis& basis, const Warp& warp) {
  return {[&](const Array& ages) {
    const Array z = warp.position(ages);
    return weighted(basis.evaluate((z > 0).select(z, 1)), (z > 0).cast<double>());
  }};
}

}  // namespace

Array warps::Scaled::measure(double time, const Array& moments) const {
  return Array::Constant(moments.size(), 1 / time);
}

std::string TimeWarp::describe() const { return type_name(typeid(*this)); }

TimeVaryingMemory::TimeVaryingMemory(std::shared_ptr<const TimeWarp> warp,
                                     std::shared_ptr<const Basis> basis)
    : warp_(std::move(warp)), basis_(std::move(basis)) {
  require(warp_ && basis_, "warp and basis must not be null");
  require_size("basis size", basis_->size());
  basis_->warped(warps::Exponential());  // checks that it is orthonormal, and defined in z
}

bool TimeVaryingMemory::is_scaled_legendre() const {
  return dynamic_cast<const warps::Scaled*>(warp_.get()) != nullptr &&
         dynamic_cast<const bases::Legendre*>(basis_.get()) != nullptr;
}

System TimeVaryingMemory::discretize(double time, double dt) const {
  require(time >= 0 && std::isfinite(time), "time must be finite and not negative, got ", time);
  require_positive("dt", dt);
  const Snapshot before(*warp_, time);
  const Snapshot after(*warp_, time + dt);
  const WarpSurvey survey = check_warp(after, /*measure_may_grow=*/true);
  const WarpedBasis old_basis = seen_through(*basis_, before);
  const WarpedBasis new_basis = seen_through(*basis_, after);
  const Vector B = LagIntegral(after, survey, new_basis, basis_->kinks()).inputs(dt).col(0);

  const double old_span = survey.oldest - dt;
  if (old_span <= 1e-14 * dt) return {Matrix::Zero(size(), size()), B};
  const Matrix A = integrate(
      [&](const Samples& at) {
        const Matrix F =
            weighted(new_basis.functions(at.ages + dt), after.measure(at.ages + dt) * at.weights);
        return Estimate{F, old_basis.functions(at.ages), F.rowwise().sum()};
      },
      {.scale = survey.half_life, .shift = time + dt}, old_span);
  return {A, B};
}

Matrix TimeVaryingMemory::functions(double time, const Array& moments) const {
  require_positive("time", time);
  for (const double moment : moments) {
    require(moment <= time && std::isfinite(moment),
            "moments must be finite and at most time = ", time, ", got ", moment);
  }
  const Snapshot now(*warp_, time);
  return seen_through(*basis_, now).functions(time - moments);
}

}  // namespace lagssm
