#pragma once

#include <memory>
#include <optional>

#include "lagssm/memory/bases.h"
#include "lagssm/memory/hold.h"
#include "lagssm/memory/warp_survey.h"
#include "lagssm/memory/warps.h"

namespace lagssm {

class LagIntegral;

/// A warp and a basis. The state is c_n = ∫ u(t - a) psi_n(a) w(a) da, and the history is read back
/// as the sum of c_n psi_n(a). Immutable and cheap to copy.
class LAGSSM_API Memory {
 public:
  /// Throws std::invalid_argument, with the reason, for a bad warp, basis or pair.
  Memory(std::shared_ptr<const Warp> warp, std::shared_ptr<const Basis> basis);

  template <std::derived_from<Warp> W, std::derived_from<Basis> B>
  Memory(W warp, B basis)
      : Memory(std::make_shared<W>(std::move(warp)), std::make_shared<B>(std::move(basis))) {}

  Index size() const { return size_; }
  std::string describe() const;

  /// Whether the state is the exact projection of the history, and A = expm(dt G).
  bool is_exact() const { return !warped_.exponents.empty(); }

  /// The warp's rate if this is Exponential + Legendre, which has a kernel for steps that vary.
  std::optional<double> legs_rate() const;

  /// A and B of c[k] = A c[k-1] + B u[k]. Under foh they have one more entry, the last.
  ///
  /// On a `carrier`, in cycles a sample, the state is complex: see carriers.h. It is then stored as
  /// its real parts, its imaginary parts, and foh's entry.
  System discretize(double dt, Hold hold = Hold::zoh, std::optional<double> carrier = {}) const;

  Index state_size(Hold hold, bool has_carrier) const {
    return (has_carrier ? 2 : 1) * size_ + (hold == Hold::foh ? 1 : 0);
  }

  /// G and b of dc/dt = G c + b u.
  System generator() const;

  /// The same two from the general integrator, even where a closed form exists.
  System discretize_by_quadrature(double dt, Hold hold = Hold::zoh,
                                  std::optional<double> carrier = {}) const;
  System generator_by_quadrature() const;

  /// psi_n at each age, shaped (size, ages); zero where the warp has ended.
  Matrix functions(const Array& ages) const;
  Array measure(const Array& ages) const;

  /// The paper's literal A_Δ and A_gen, for analysis: a recurrence on them diverges.
  Matrix lag_matrix(double dt) const;
  Matrix lag_generator() const;

 private:
  LAGSSM_LOCAL LagIntegral lag_integral() const;
  LAGSSM_LOCAL Vector impulse() const;
  LAGSSM_LOCAL System with_inputs(const Matrix& A, double dt, Hold hold,
                                  std::optional<double> carrier) const;

  std::shared_ptr<const Warp> warp_;
  std::shared_ptr<const Basis> basis_;
  Index size_;
  WarpSurvey survey_;
  WarpedBasis warped_;
};

/// The memory that `describe` gave this text for. Throws std::invalid_argument unless its warp and
/// basis are built in.
LAGSSM_API Memory parse_memory(std::string_view description);

}  // namespace lagssm
