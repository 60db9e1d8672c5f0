// Warps and bases written in Python, seen from C++. Each wraps plain callables over NumPy arrays.
#pragma once

#include <pybind11/eigen.h>
#include <pybind11/functional.h>
#include <pybind11/stl.h>

#include <optional>

#include "lagssm/memory/time_varying.h"

namespace lagssm::python {

// Arguments pass by value, so that Python owns what it is handed.
using ArrayFunction = std::function<Array(Array)>;

class CallbackWarp final : public Warp {
 public:
  CallbackWarp(std::string name, ArrayFunction position, ArrayFunction measure, ArrayFunction age,
               std::vector<double> kinks, double period)
      : name_(std::move(name)),
        position_(std::move(position)),
        measure_(std::move(measure)),
        age_(std::move(age)),
        kinks_(std::move(kinks)),
        period_(period) {}

  Array position(const Array& ages) const override { return position_(ages); }
  Array measure(const Array& ages) const override { return measure_(ages); }
  Array age(const Array& z) const override { return age_ ? age_(z) : Warp::age(z); }
  std::vector<double> kinks() const override { return kinks_; }
  double period() const override { return period_; }

 protected:
  std::string name() const override { return name_; }

 private:
  std::string name_;
  ArrayFunction position_;
  ArrayFunction measure_;
  ArrayFunction age_;
  std::vector<double> kinks_;
  double period_;
};

class CallbackBasis final : public Basis {
 public:
  CallbackBasis(std::string name, Index size, std::function<Matrix(Array)> evaluate,
                std::vector<double> kinks)
      : name_(std::move(name)),
        size_(size),
        evaluate_(std::move(evaluate)),
        kinks_(std::move(kinks)) {}

  Index size() const override { return size_; }
  Matrix evaluate(const Array& z) const override { return evaluate_(z); }
  std::vector<double> kinks() const override { return kinks_; }
  std::string describe() const override { return text(name_, "(", size_, ")"); }

 private:
  std::string name_;
  Index size_;
  std::function<Matrix(Array)> evaluate_;
  std::vector<double> kinks_;
};

class CallbackTimeWarp final : public TimeWarp {
 public:
  using Function = std::function<Array(double, Array)>;
  CallbackTimeWarp(std::string name, Function position, Function measure)
      : name_(std::move(name)), position_(std::move(position)), measure_(std::move(measure)) {}

  std::string describe() const override { return name_; }

  Array position(double time, const Array& moments) const override {
    return position_(time, moments);
  }
  Array measure(double time, const Array& moments) const override {
    return measure_(time, moments);
  }

 private:
  std::string name_;
  Function position_;
  Function measure_;
};

}  // namespace lagssm::python
