#include "lagssm/lagssm.h"
#include "oracle.h"

namespace lagssm::testing {
namespace {

struct Ramp : Warp {
  Array position(const Array& ages) const override { return (1 - ages).max(0.0).square(); }
  Array measure(const Array& ages) const override { return 2 * (1 - ages).max(0.0); }
};

struct Mismatched : Ramp {
  Array measure(const Array& ages) const override { return (-ages).exp(); }
};

struct Cosines : Basis {
  Index size() const override { return 5; }
  Matrix evaluate(const Array& z) const override {
    Matrix values = Matrix::Ones(size(), z.size());
    for (int n = 1; n < size(); ++n) values.row(n) = M_SQRT2 * (M_PI * n * z).cos();
    return values;
  }
};

TEST(Memory, ExponentialLegendreIsHippo) {
  const Memory memory(warps::Exponential(), bases::Legendre(40));
  for (const double dt : {1e-6, 0.1, 10.0}) {
    const at::Tensor expected = at::matrix_exp(dt * hippo(40));
    EXPECT_LT(error(to_tensor(memory.discretize(dt).A), expected), 1e-10);
    EXPECT_LT(
        (to_tensor(memory.discretize_by_quadrature(dt).A) - expected).abs().max().item<double>(),
        1e-9);
  }
  EXPECT_LT(error(to_tensor(memory.lag_matrix(0.01)),
                  at::matrix_exp(0.01 * to_tensor(memory.lag_generator()))),
            1e-11);
}

TEST(Memory, AConstantIsAFixedPointOfEveryMemory) {
  using warps::PiecewiseLinear;
  for (const Memory& memory :
       {Memory(Ramp(), Cosines()), Memory(warps::Window(2), bases::Fourier(7)),
        Memory(warps::PowerLaw(2, 1), bases::Laguerre(5)),
        Memory(warps::Exponential(2), bases::MultiResolution({3, 0.5}, {3, 4})),
        Memory(PiecewiseLinear(1, PiecewiseLinear::Power{2}), bases::Legendre(4)),
        Memory(PiecewiseLinear(1, 0.6), bases::FrequencyPreserving(2, 2))}) {
    SCOPED_TRACE(memory.describe());
    const at::Tensor constant = at::eye(memory.size(), at::kDouble)[0];
    const auto [A, B] = to_tensors(memory.discretize(0.3));
    EXPECT_LT(error(A.mv(constant) + B, constant), 1e-9);
    const auto [G, b] = to_tensors(memory.generator());
    EXPECT_LT(error(-G.mv(constant), b), 1e-8);
    EXPECT_LT(error(reconstruct(memory, constant, at::linspace(0, 0.9, 4)), at::ones({4})), 1e-12);
  }
}

TEST(Memory, BadMemoriesAreRefusedWithTheReason) {
  EXPECT_TRUE(
      fails_with("does not match its position", [] { return Memory(Mismatched(), Cosines()); }));
  EXPECT_TRUE(fails_with("needs the Exponential warp",
                         [] { return Memory(Ramp(), bases::MultiResolution({1}, {2})); }));
  EXPECT_TRUE(fails_with("size must be from 1 to 1024, got 0", [] { return bases::Legendre(0); }));
  EXPECT_TRUE(fails_with("must not be null", [] { return Memory(nullptr, nullptr); }));
}

TEST(Memory, IsParsedFromItsDescription) {
  using warps::PiecewiseLinear;
  for (const Memory& memory : std::vector<Memory>{
           {warps::Exponential(1.0 / 3), bases::Laguerre(4)},
           {warps::Exponential(2e-7), bases::Legendre(3)},
           {warps::Exponential(), bases::MultiResolution({2, 0.3}, {2, 3})},
           {warps::Window(1e6), bases::Fourier(5)},
           {warps::PowerLaw(1.5, 0.25), bases::Legendre(3)},
           {PiecewiseLinear(2, 0.25), bases::FrequencyPreserving(2, 1)},
           {PiecewiseLinear(2, PiecewiseLinear::Power{3}), bases::FrequencyPreserving(1)}}) {
    const Array ages = Array::LinSpaced(7, 0, 3);
    const Memory parsed = parse_memory(memory.describe());
    EXPECT_EQ(parsed.functions(ages), memory.functions(ages)) << memory.describe();
    EXPECT_EQ(parsed.measure(ages).matrix(), memory.measure(ages).matrix()) << memory.describe();
  }
  for (const char* other : {"", " + ", "Legendre(4)", "Ramp(half_life=0.3) + Legendre(4)",
                            "Window(length=1) + Legendre(4.5)", "Window(half_life=1) + Legendre(4)",
                            "Window(length=-1) + Legendre(4)", "Window(length=1e999) + Legendre(4)",
                            "Exponential(rate=1) + MultiResolution(1, 2, 3)"}) {
    EXPECT_TRUE(fails_with("built-in warp and basis", [&] { return parse_memory(other); }))
        << other;
  }
}

}  // namespace
}  // namespace lagssm::testing
