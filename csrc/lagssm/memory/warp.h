#pragma once

#include <string>
#include <vector>

#include "lagssm/memory/types.h"

namespace lagssm {

/// Maps the age a >= 0 of a sample to a position z(a) that falls from 1 to 0. The measure
/// w(a) = -z'(a) says how much each age matters. Subclasses need only `position` and `measure`.
class LAGSSM_API Warp {
 public:
  virtual ~Warp() = default;

  virtual Array position(const Array& ages) const = 0;
  virtual Array measure(const Array& ages) const = 0;

  /// Ages where the measure is not smooth. The integrator finds undeclared ones, more slowly.
  virtual std::vector<double> kinks() const { return {}; }

  /// If positive, every multiple of it is a kink.
  virtual double period() const { return 0; }

  /// The inverse: the first age at which the position is z or less. Bisection by default.
  virtual Array age(const Array& z) const;

  /// Identifies the warp in checkpoints. By default, the class name and a sampled value.
  virtual std::string describe() const;

 protected:
  virtual std::string name() const;
};

}  // namespace lagssm
