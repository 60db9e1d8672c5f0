// The built-in warps. Each formula continues to negative ages, which `Memory::lag_matrix` reads.
#pragma once

#include "lagssm/memory/warp.h"

namespace lagssm::warps {

/// z = exp(-rate a)
class LAGSSM_API Exponential final : public Warp {
 public:
  explicit Exponential(double rate = 1) : rate_(require_positive("rate", rate)) {}
  Array position(const Array& ages) const override;
  Array measure(const Array& ages) const override { return rate_ * position(ages); }
  Array age(const Array& z) const override { return -z.log() / rate_; }
  std::string describe() const override { return text("Exponential(rate=", rate_, ")"); }
  double rate() const { return rate_; }

 private:
  double rate_;
};

/// z = 1 - a / length, and nothing older.
class LAGSSM_API Window final : public Warp {
 public:
  explicit Window(double length = 1) : length_(require_positive("length", length)) {}
  Array position(const Array& ages) const override { return ((length_ - ages) / length_).max(0.0); }
  Array measure(const Array& ages) const override {
    return (ages < length_).cast<double>() / length_;
  }
  std::vector<double> kinks() const override { return {length_}; }
  Array age(const Array& z) const override { return (1 - z) * length_; }
  std::string describe() const override { return text("Window(length=", length_, ")"); }

 private:
  double length_;
};

/// z = (1 + a / scale)^-exponent
class LAGSSM_API PowerLaw final : public Warp {
 public:
  explicit PowerLaw(double exponent = 1, double scale = 1)
      : exponent_(require_positive("exponent", exponent)),
        scale_(require_positive("scale", scale)) {}
  Array position(const Array& ages) const override;
  Array measure(const Array& ages) const override {
    return exponent_ * position(ages) / (scale_ + ages);
  }
  Array age(const Array& z) const override { return scale_ * (-z.log() / exponent_).expm1(); }
  std::string describe() const override {
    return text("PowerLaw(exponent=", exponent_, ", scale=", scale_, ")");
  }

 private:
  double exponent_;
  double scale_;
};

/// Window n = 1, 2, ... maps linearly to a share of (0, 1] proportional to ratio^n or n^-power.
class LAGSSM_API PiecewiseLinear final : public Warp {
 public:
  struct Power {
    double value;
  };
  explicit PiecewiseLinear(double window = 1, double ratio = 0.5);
  PiecewiseLinear(double window, Power power);

  Array position(const Array& ages) const override;
  Array measure(const Array& ages) const override;
  double period() const override { return window_; }
  std::string describe() const override;

 private:
  double windows_before(double age) const { return std::max(std::floor(age / window_), 0.0); }
  double share(double windows_before) const;
  double share_after(double windows) const;

  double window_;
  double ratio_ = 0;
  double power_ = 0;
  double zeta_ = 0;
};

}  // namespace lagssm::warps
