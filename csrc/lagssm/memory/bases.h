// The built-in bases.
#pragma once

#include "lagssm/memory/basis.h"

namespace lagssm::bases {

/// sqrt(2n + 1) P_n(2z - 1)
class LAGSSM_API Legendre final : public Basis {
 public:
  explicit Legendre(Index size = 64) : size_(require_size("size", size)) {}
  Index size() const override { return size_; }
  Matrix evaluate(const Array& z) const override;
  WarpedBasis warped(const Warp& warp) const override;

 private:
  Index size_;
};

/// 1, sqrt(2) cos 2 pi z, sqrt(2) sin 2 pi z, sqrt(2) cos 4 pi z, ...
class LAGSSM_API Fourier final : public Basis {
 public:
  explicit Fourier(Index size) : size_(require_size("size", size)) {}
  Index size() const override { return size_; }
  Matrix evaluate(const Array& z) const override;
  WarpedBasis warped(const Warp& warp) const override { return composed(warp); }

 private:
  Index size_;
};

/// L_n(-ln z)
class LAGSSM_API Laguerre final : public Basis {
 public:
  explicit Laguerre(Index size) : size_(require_size("size", size)) {}
  Index size() const override { return size_; }
  Matrix evaluate(const Array& z) const override;
  WarpedBasis warped(const Warp& warp) const override;

 private:
  Index size_;
};

/// Polynomials of degree below sizes[i] in exp(-rates[i] a), made orthonormal together: the
/// Muntz-Legendre functions of z^(k rates[i] / warp rate). Needs the exponential warp.
class LAGSSM_API MultiResolution final : public Basis {
 public:
  MultiResolution(std::vector<double> rates, std::vector<Index> sizes);
  Index size() const override;
  /// The functions under a warp of rate 1.
  Matrix evaluate(const Array& z) const override;
  std::string describe() const override;
  WarpedBasis warped(const Warp& warp) const override;

 private:
  std::vector<double> exponents(double warp_rate) const;

  std::vector<double> rates_;
  std::vector<Index> sizes_;
};

/// Sinusoids of age with the warp's window L as their period, then Legendre polynomials of degree
/// 1..legendre in exp(-a / L), orthogonalised. Needs the piecewise-linear warp.
class LAGSSM_API FrequencyPreserving final : public Basis {
 public:
  explicit FrequencyPreserving(Index harmonics, Index legendre = 0);
  Index size() const override { return 1 + 2 * harmonics_ + legendre_; }
  /// Throws: these are functions of age, so they exist only in a Memory.
  Matrix evaluate(const Array& z) const override;
  std::string describe() const override;
  WarpedBasis warped(const Warp& warp) const override;

 private:
  Matrix before_orthogonalising(const Array& windows) const;

  Index harmonics_;
  Index legendre_;
};

}  // namespace lagssm::bases
