// The vector loops against scalar ones. It runs once for each instruction set.
#include "lagssm/cpu/simd/primitives.h"

#include <gtest/gtest.h>

#include <cmath>
#include <utility>
#include <vector>

#include "lagssm/cpu/algorithms.h"
#include "lagssm/cpu/support/flush_subnormals.h"
#include "lagssm/cpu/support/snapshot.h"
#include "lagssm/cpu/varying_steps/stepper.h"

namespace lagssm::cpu {
namespace {

// Small whole numbers, so that sums are exact in any order.
template <typename T>
std::vector<T> numbers(int64_t count) {
  std::vector<T> values(count);
  for (int64_t i = 0; i < count; ++i) values[i] = static_cast<T>((i * i + count) % 11 - 5);
  return values;
}

template <typename T>
class Vectors : public ::testing::Test {};
using Precisions = ::testing::Types<float, double>;
TYPED_TEST_SUITE(Vectors, Precisions);

template <typename T>
void expect_product(int64_t rows, int64_t side, Shape shape, bool transposed) {
  const auto left = numbers<T>(rows * side);
  const auto diagonal = numbers<T>(side);
  auto right = numbers<T>(side * side);
  auto out = numbers<T>(rows * side);
  auto expected = out;
  for (int64_t k = 0; k < side; ++k) {
    for (int64_t c = 0; c < side; ++c) {
      if ((shape == Shape::upper && c < k) || (shape == Shape::lower && c > k))
        right[k * side + c] = 0;
      const T factor = right[k * side + c] + (!transposed && k == c ? diagonal[c] : 0);
      for (int64_t r = 0; r < rows; ++r)
        expected[r * side + c] += left[transposed ? k * rows + r : r * side + k] * factor;
    }
  }
  primitives<T>().multiply({rows,
                            side,
                            side,
                            {left.data(), transposed ? rows : side},
                            {right.data(), side},
                            {out.data(), side},
                            true,
                            shape,
                            transposed,
                            transposed ? nullptr : diagonal.data()});
  EXPECT_EQ(out, expected) << rows << " x " << side;
}

TYPED_TEST(Vectors, Multiply) {
  for (const int64_t side : {16, 32, 48, 64, 80}) {
    for (int64_t rows = 1; rows < 9; ++rows) {
      for (const Shape shape : {Shape::dense, Shape::upper, Shape::lower})
        expect_product<TypeParam>(rows, side, shape, false);
      expect_product<TypeParam>(rows, side, Shape::dense, true);
    }
  }
}

TYPED_TEST(Vectors, ALinearMapRoundsEveryRowAlike) {
  using T = TypeParam;
  constexpr int64_t kDepth = 23;
  constexpr int64_t kRows = 13;
  for (const int64_t vectors : {1, 2, 7, 19}) {
    const int64_t width = vectors * primitives<T>().by_lane.lanes;
    auto in = numbers<T>(kRows * kDepth);
    for (T& x : in) x /= 7;  // so that sums round
    const auto weight = numbers<T>(kDepth * width);
    const auto bias = numbers<T>(width);
    const auto first_row_of = [&](int64_t rows) {
      std::vector<T> out(rows * width, 1);
      primitives<T>().stream.map({rows,
                                  kDepth,
                                  width,
                                  {in.data(), kDepth},
                                  weight.data(),
                                  bias.data(),
                                  out.data(),
                                  out.data()});
      for (int64_t i = 0; i < rows * width; ++i) {
        double sum = 1 + bias[i % width];
        for (int64_t k = 0; k < kDepth; ++k)
          sum += in[i / width * kDepth + k] * weight[k * width + i % width];
        EXPECT_NEAR(out[i], sum, 1e-4);
      }
      out.resize(width);
      return out;
    };
    for (int64_t rows = 1; rows < kRows; ++rows)
      EXPECT_EQ(first_row_of(rows), first_row_of(kRows)) << rows << " x " << width;
  }
}

TYPED_TEST(Vectors, TanhKeepsItsDigitsAtEverySize) {
  using T = TypeParam;
  std::vector<T> given(4096);
  for (size_t i = 0; i < given.size(); ++i)
    given[i] = static_cast<T>((i % 2 == 0 ? 1e-12 : -1e-12) * std::pow(1.008, i));
  given[0] = NAN;
  given[1] = -INFINITY;
  std::vector<T> values = given;
  primitives<T>().stream.tanh(std::ssize(values), values.data(), values.data());
  EXPECT_TRUE(std::isnan(values[0]));
  for (size_t i = 1; i < given.size(); ++i)
    EXPECT_NEAR(values[i] / std::tanh(double{given[i]}), 1, 4e-7) << given[i];
}

TYPED_TEST(Vectors, MultiplyTransposed) {
  using T = TypeParam;
  for (const int64_t side : {1, 3, 7, 16, 37}) {
    const auto left = numbers<T>(5 * side);
    auto right = numbers<T>(side * side);
    std::vector<T> out(5 * side);
    std::vector<T> expected(out.size());
    for (int64_t i = 0; i < side * side; ++i) {
      if (i % side > i / side + 1) right[i] = 0;
      for (int64_t r = 0; r < 5; ++r)
        expected[r * side + i / side] += left[r * side + i % side] * right[i];
    }
    primitives<T>().multiply_transposed(
        {5, side, side, {left.data(), side}, {right.data(), side}, {out.data(), side}});
    EXPECT_EQ(out, expected);
  }
}

TYPED_TEST(Vectors, Convolve) {
  using T = TypeParam;
  for (int64_t length = kPad; length < 300; length += kPad) {
    const auto signal = numbers<T>(length);
    auto kernel = numbers<T>(kPad + length);
    std::fill_n(kernel.begin(), kPad, T(0));
    auto out = signal;
    auto expected = signal;
    for (int64_t j = 0; j < length; ++j) {
      for (int64_t i = 0; i <= j; ++i) expected[j] += signal[i] * kernel[kPad + j - i];
    }
    primitives<T>().convolve(length, signal.data(), kernel.data() + kPad, out.data(), true);
    EXPECT_EQ(out, expected);
  }
}

TYPED_TEST(Vectors, GatherAndScatter) {
  using T = TypeParam;
  constexpr int64_t kRows = 19;
  constexpr int64_t kColumns = 37;
  const auto source = numbers<T>(kRows * kColumns);
  for (const auto& [down, along] :
       {std::pair<int64_t, int64_t>{kColumns, 1}, {kColumns, -1}, {1, kRows}, {1, -kRows}}) {
    const int64_t first = along < 0 ? -along * (kColumns - 1) : 0;
    std::vector<T> packed(source.size());
    std::vector<T> back(source.size());
    primitives<T>().gather(kRows, kColumns, {source.data() + first, down, along},
                           {packed.data(), kColumns});
    for (int64_t i = 0; i < kRows * kColumns; ++i)
      ASSERT_EQ(packed[i], source[first + i / kColumns * down + i % kColumns * along]);
    primitives<T>().scatter(kRows, kColumns, {packed.data(), kColumns},
                            {back.data() + first, down, along});
    EXPECT_EQ(back, source);
  }
}

TYPED_TEST(Vectors, LegendreAndTheEndsOfAStep) {
  using T = TypeParam;
  const auto z = numbers<T>(48);
  const std::vector<T> ratios{0, 0.5, 0};
  std::vector<T> values(3 * z.size());
  primitives<T>().legendre(3, 48, z.data(), 0.5, ratios.data(), values.data());
  for (int j = 0; j < 48; ++j) EXPECT_EQ(values[96 + j], (3 * (z[j] - 1) * (z[j] - 1) - 1) / 2);

  const auto B = numbers<double>(19);
  std::vector<double> state(19);
  primitives<T>().widen(19, z.data(), state.data());
  double output = primitives<T>().absorb(19, state.data(), 2, B.data(), z.data(), values.data());
  for (int n = 0; n < 19; ++n) {
    EXPECT_EQ(values[n], z[n] + 2 * B[n]);
    output -= z[n] * values[n];
  }
  EXPECT_EQ(output, 0);
}

// Sizes that take one block, one level, several spans, and several levels.
TYPED_TEST(Vectors, ThePartitionedConvolutionAndItsGradient) {
  using T = TypeParam;
  for (const auto& [length, taps] :
       {std::pair<int64_t, int64_t>{50, 50}, {1000, 1000}, {3000, 150}, {5000, 4000}}) {
    constexpr int64_t kChannels = 19;
    const auto u = numbers<T>(length * kChannels);
    const auto weights = numbers<T>(length * kChannels + 1);
    const auto kernel = numbers<T>(kChannels * taps);
    std::vector<T> y(u.size());
    std::vector<T> gradient(kernel.size());
    partitioned_forward<T>({1, length, kChannels, taps, 1}, GivenTaps<T>(kernel.data(), taps),
                           {.u = {u.data(), 0, kChannels, 1},
                            .y = {y.data(), 0, kChannels, 1},
                            .weights = {weights.data(), 0, kChannels, 1},
                            .grad_C = gradient.data()});
    const double tolerance = 100 * std::numeric_limits<T>::epsilon() * static_cast<double>(length);
    for (const int64_t h : {0, 7, 18}) {
      for (int64_t t = 0; t < length; t += 37) {
        double output = 0;
        double slope = 0;
        for (int64_t j = 0; j <= t && j < taps; ++j)
          output += kernel[h * taps + j] * u[(t - j) * kChannels + h];
        for (int64_t s = t; s < length; ++s)
          slope += weights[s * kChannels + h] * u[(s - t) * kChannels + h];
        ASSERT_NEAR(y[t * kChannels + h], output, tolerance) << length;
        if (t < taps) {
          ASSERT_NEAR(gradient[h * taps + t], slope, tolerance) << length;
        }
      }
    }
  }
}

TYPED_TEST(Vectors, AStepOfLegsMatchesTheSeriesOfItsExponential) {
  constexpr int64_t kSize = 75;
  constexpr int64_t kWidth = 80;
  constexpr int64_t kRows = 5;
  constexpr double kDecay = 1e-3;
  auto states = numbers<double>(kRows * kWidth);
  for (int64_t i = 0; i < kRows * kWidth; ++i) states[i] *= i % kWidth < kSize ? 1 : 0;
  std::vector<double> changes(states.size());
  LegsTriangle<TypeParam>(kSize).apply(kDecay, kRows, states.data(), changes.data());
  for (int64_t row = 0; row < kRows; ++row) {
    std::vector<double> term(&states[row * kWidth], &states[row * kWidth + kSize]);
    for (int power = 1; power < 40; ++power) {
      double below = 0;
      for (int n = 0; n < kSize; ++n) {
        const double norm = std::sqrt(2 * n + 1);
        below +=
            norm * std::exchange(term[n], -kDecay / power * (norm * below + (n + 1) * term[n]));
        changes[row * kWidth + n] -= term[n];
      }
    }
    for (int n = 0; n < kSize; ++n)
      ASSERT_NEAR(changes[row * kWidth + n], 0, sizeof(TypeParam) == 4 ? 1e-5 : 1e-12);
  }
}

TEST(Gate, ForwardAndBackward) {
  constexpr int64_t kChannels = 21;
  const auto mixed = numbers<float>(4 * kChannels);
  const auto other = numbers<float>(2 * kChannels);
  std::vector<float> y(other.size());
  std::vector<float> gradient(mixed.size());
  instruction_set().gate(2, kChannels, mixed.data(), other.data(), y.data());
  instruction_set().gate_backward(2, kChannels, mixed.data(), other.data(), gradient.data());
  for (int64_t i = 0; i < 2 * kChannels; ++i) {
    const int64_t value = i + i / kChannels * kChannels;
    const double open = 1 / (1 + std::exp(-double{mixed[value + kChannels]}));
    EXPECT_NEAR(y[i], other[i] + mixed[value] * open, 2e-6);
    EXPECT_NEAR(gradient[value], other[i] * open, 2e-6);
    EXPECT_NEAR(gradient[value + kChannels], other[i] * mixed[value] * open * (1 - open), 5e-6);
  }
}

TYPED_TEST(Vectors, RespondAndSpillAreOneConvolution) {
  using T = TypeParam;
  constexpr int64_t kChunk = 16;
  const int64_t lanes = primitives<T>().by_lane.lanes;
  const auto taps = numbers<T>(2 * kChunk * lanes);
  const auto inputs = numbers<T>(2 * kChunk * lanes + 1);
  for (int64_t cut = 0; cut <= kChunk; ++cut) {
    auto samples = inputs;
    std::vector<T> ahead(kChunk * lanes, 1);
    std::vector<T> recent(ahead.size());
    primitives<T>().stream.spill(kChunk, taps.data(), inputs.data(), ahead.data());
    for (const auto& [begin, end] : {std::pair(int64_t{0}, cut), std::pair(cut, kChunk)}) {
      primitives<T>().stream.respond({begin,
                                      end,
                                      taps.data(),
                                      ahead.data(),
                                      recent.data(),
                                      {&samples[(kChunk + begin) * lanes], lanes},
                                      {&samples[(kChunk + begin) * lanes], lanes}});
    }
    for (int64_t at = kChunk * lanes; at < 2 * kChunk * lanes; ++at) {
      T expected = 1;
      for (int64_t lag = 0; lag <= at / lanes; ++lag)
        expected += taps[lag * lanes + at % lanes] * inputs[at - lag * lanes];
      ASSERT_EQ(samples[at], expected) << "cut at " << cut;
    }
  }
}

TYPED_TEST(Vectors, AccumulateKeepsWhatRoundingLoses) {
  using T = TypeParam;
  constexpr T kTiny = std::numeric_limits<T>::epsilon() / 8;
  const std::vector<T> ones(kPad, 1);
  const std::vector<T> changes(kPad, kTiny);
  std::vector<T> high = ones;
  std::vector<T> low(kPad);
  for (int i = 0; i < 64; ++i)
    primitives<T>().stream.accumulate(1, kPad, ones.data(), changes.data(), high.data(),
                                      low.data());
  EXPECT_EQ(high, std::vector<T>(kPad, 1 + 64 * kTiny));
}

TYPED_TEST(Vectors, NormalizeAndGelu) {
  using T = TypeParam;
  constexpr int64_t kWidth = 2 * kPad;
  const double bound = 8 * std::numeric_limits<T>::epsilon();
  for (const int64_t channels : {1, 5, 16, 27}) {
    auto x = numbers<T>(channels);
    std::vector<T> weight(channels, 2);
    double mean = 0;
    double variance = 0;
    for (const double value : x) mean += value / static_cast<double>(channels);
    for (const double value : x)
      variance += std::pow(value - mean, 2) / static_cast<double>(channels);
    x.resize(kWidth);
    weight.resize(kWidth);
    std::vector<T> out(kWidth);
    primitives<T>().stream.normalize({channels, kWidth, weight.data(), weight.data(), 0.5}, 1,
                                     x.data(), out.data());
    for (int64_t h = 0; h < kWidth; ++h)
      EXPECT_NEAR(out[h], weight[h] * (1 + (x[h] - mean) / std::sqrt(variance + 0.5)), 4 * bound);
  }
  std::vector<T> values(100 * kPad);
  const auto at = [](size_t i) { return static_cast<double>(i) / 32 - 25; };
  for (size_t i = 0; i < values.size(); ++i) values[i] = static_cast<T>(at(i));
  primitives<T>().stream.gelu(std::ssize(values), values.data());
  for (size_t i = 0; i < values.size(); ++i)
    ASSERT_NEAR(values[i], at(i) * (1 + std::erf(at(i) / std::sqrt(2.0))) / 2,
                bound * std::abs(at(i)));
}

TEST(Snapshot, SeesAnEditOfAnyEntry) {
  constexpr int64_t kSize = 19;
  auto A = numbers<double>(kSize * kSize);
  for (int64_t i = 0; i < kSize * kSize; ++i) A[i] = i % kSize > i / kSize ? 0 : A[i];
  const auto bytes = [](const std::vector<double>& values) {
    return std::string_view(reinterpret_cast<const char*>(values.data()), 8 * values.size());
  };
  const std::vector<double> copy = A;
  const Snapshot snapshot(bytes(copy));
  EXPECT_TRUE(snapshot.matches(bytes(A)));
  for (double& entry : A) {
    const double before = std::exchange(entry, std::nextafter(entry, 9));
    ASSERT_FALSE(snapshot.matches(bytes(A)));
    entry = before;
  }
}

TEST(Subnormals, AreFlushedOnlyMeanwhile) {
  const volatile float tiny = 1e-30F;
  volatile float product = 1;
  {
    const FlushSubnormals flush;
    product = tiny * 1e-10F;
  }
  EXPECT_EQ(product, 0);
  EXPECT_GT(tiny * 1e-10F, 0);
}

}  // namespace
}  // namespace lagssm::cpu
