// Warps that change with time. The lag integral then gives new matrices at each step t0 -> t1:
//
//   A = ∫_{s < t0} phi(sigma_t1(s)) phi(sigma_t0(s))^T w_t1(s) ds
//   B = ∫_t0^t1 phi(sigma_t1(s)) w_t1(s) ds
#pragma once

#include <memory>

#include "lagssm/memory/basis.h"

namespace lagssm {

/// sigma_t(s): where in (0, 1] the moment s sits at time t >= s. It rises with s, to 1 at s = t.
/// Moments where it is 0 or less are forgotten, so formulas need no clamping.
class LAGSSM_API TimeWarp {
 public:
  virtual ~TimeWarp() = default;
  virtual Array position(double time, const Array& moments) const = 0;
  /// The derivative of the position in s.
  virtual Array measure(double time, const Array& moments) const = 0;
  /// Identifies the warp in checkpoints. By default, the class name.
  virtual std::string describe() const;
};

namespace warps {

/// sigma_t(s) = s / t: the whole history, evenly. With Legendre, the original HiPPO-LegS.
class LAGSSM_API Scaled final : public TimeWarp {
 public:
  Array position(double time, const Array& moments) const override { return moments / time; }
  // Out of line, so that there is one vtable: Clang casts to a final class by comparing them.
  Array measure(double time, const Array& moments) const override;
};

}  // namespace warps

/// A time-dependent warp and a basis. The signal starts at time 0.
class LAGSSM_API TimeVaryingMemory {
 public:
  TimeVaryingMemory(std::shared_ptr<const TimeWarp> warp, std::shared_ptr<const Basis> basis);

  template <std::derived_from<TimeWarp> W, std::derived_from<Basis> B>
  TimeVaryingMemory(W warp, B basis)
      : TimeVaryingMemory(std::make_shared<W>(std::move(warp)),
                          std::make_shared<B>(std::move(basis))) {}

  Index size() const { return basis_->size(); }
  std::string describe() const { return warp_->describe() + " + " + basis_->describe(); }

  /// Whether this is Scaled + Legendre, which runs on the kernel for steps that vary.
  bool is_scaled_legendre() const;

  /// A_t and B_t for a sample held from `time` to `time + dt`.
  System discretize(double time, double dt) const;

  /// The functions at `time` for each moment, shaped (size, moments); zero where forgotten.
  Matrix functions(double time, const Array& moments) const;

 private:
  std::shared_ptr<const TimeWarp> warp_;
  std::shared_ptr<const Basis> basis_;
};

}  // namespace lagssm
