// A float64 loop that shares no code with the library, and a way to hold any backend to it.
#pragma once

#include <ATen/ATen.h>
#include <gtest/gtest.h>
#include <torch/csrc/autograd/autograd.h>

#include "lagssm/ops/call.h"

namespace lagssm::testing {

/// Infinite if either has a NaN, which `std::max` and negated comparisons would let pass.
inline double error(const at::Tensor& actual, const at::Tensor& expected) {
  EXPECT_EQ(actual.sizes(), expected.sizes());
  const at::Tensor exact = expected.to(at::kDouble);
  const auto largest =
      ((actual.to(at::kDouble) - exact).abs().max() / exact.abs().max().clamp_min(1e-30))
          .item<double>();
  return std::isnan(largest) ? std::numeric_limits<double>::infinity() : largest;
}

inline at::Tensor hippo(int64_t size) {
  const at::Tensor n = at::arange(size, at::kDouble);
  return at::diag(n) - at::outer(2 * n + 1, 2 * n + 1).sqrt().tril();
}

/// A step's A and B for learned timescales, from one complex exponential of the generator beside a
/// constant and a ramp.
inline TensorPair stepped(const ops::Call& x) {
  const int64_t n = x.A.size(0);
  const at::Tensor dt = x.log_dt.to(at::kDouble).exp().view({-1, 1, 1});
  at::Tensor angle = at::zeros_like(dt);
  if (x.carrier.defined()) {
    angle = 2 * M_PI * x.carrier.view({-1, 1, 1}) + dt * x.carrier_shift.view({-1, 1, 1});
    angle = at::atan2(angle.sin(), angle.cos()).abs();
  }
  const at::Tensor rows =
      at::complex(dt * at::cat({x.A, x.B.unsqueeze(1)}, 1), angle * at::eye(n, n + 1, at::kDouble));
  at::Tensor ramp = at::zeros({n + 2, n + 2}, at::kDouble);
  ramp[n][n + 1] = 1;
  const at::Tensor flow =
      at::matrix_exp(at::constant_pad_nd(rows, {0, 1, 0, 2}) + ramp).narrow(1, 0, n);
  const auto as_real = [&](const at::Tensor& z) {
    return x.carrier.defined() ? at::cat({at::real(z), at::imag(z)}, 1) : at::real(z);
  };
  at::Tensor A = as_real(flow.narrow(2, 0, n));
  if (x.carrier.defined())
    A = at::cat({A, as_real(flow.narrow(2, 0, n) * c10::complex<double>(0, 1))}, 2);
  const at::Tensor level = as_real(flow.select(2, n));
  const at::Tensor newest = as_real(flow.select(2, n + 1));
  if (x.hold == Hold::zoh) return {A, level};
  if (x.hold == Hold::dirac)
    return {A, at::constant_pad_nd(x.B, {0, A.size(1) - n}).expand_as(level)};
  return {at::constant_pad_nd(at::cat({A, (level - newest).unsqueeze(2)}, 2), {0, 0, 0, 1}),
          at::constant_pad_nd(newest, {0, 1}, 1)};
}

inline ops::Results loop(ops::Call x, int64_t size) {
  if (x.log_dt.defined()) std::tie(x.A, x.B) = stepped(x);
  const bool backwards = x.direction == ops::Direction::backward;
  const int64_t channels = x.u.size(2);
  const int64_t groups = x.A.defined() ? x.A.size(0) : x.decays.size(2);
  const at::Tensor group = at::floor_divide(at::arange(channels, at::kLong) * groups, channels);
  const auto per_channel = [&](const at::Tensor& tensor) {
    return tensor.defined() ? tensor.to(at::kDouble).index_select(0, group) : tensor;
  };
  at::Tensor A = per_channel(x.A);
  at::Tensor B = per_channel(x.B);
  std::vector<at::Tensor> outputs;
  std::vector<at::Tensor> histories;
  std::vector<at::Tensor> lasts;
  for (int64_t row = 0; row < x.u.size(0); ++row) {
    const at::Tensor zeros = at::zeros({channels, size}, at::kDouble);
    at::Tensor c = x.state.defined() ? x.state[row].to(at::kDouble) : zeros;
    const int64_t end = x.lengths.defined() ? x.lengths[row].item<int64_t>() : x.u.size(1);
    const at::Tensor u = x.u[row].narrow(0, 0, end).to(at::kDouble);
    std::vector<at::Tensor> history;
    for (const at::Tensor& sample : (backwards ? u.flip(0) : u).unbind()) {
      // The boundary that was just crossed is the one before this time.
      const int64_t time = backwards ? end - std::ssize(history) : std::ssize(history);
      if (x.resets.defined() && time < end && x.resets[row][time].item<bool>()) c = c * 0;
      if (x.decays.defined()) {
        A = per_channel(
            at::matrix_exp(x.decays[row][std::ssize(history)].view({-1, 1, 1}) * hippo(size)));
        B = at::eye(size, at::kDouble)[0] - A.select(2, 0);
      }
      c = A.bmm(c.unsqueeze(2)).squeeze(2) + B * sample.unsqueeze(1);
      history.push_back(c);
    }
    if (backwards) std::ranges::reverse(history);
    history.resize(x.u.size(1), zeros);
    histories.push_back(at::stack(history));
    lasts.push_back(c);
    if (!x.C.defined()) continue;
    outputs.push_back((histories.back() * x.C).sum(2) +
                      at::constant_pad_nd(u, {0, 0, 0, x.u.size(1) - end}) * x.D);
  }
  return {outputs.empty() ? at::Tensor() : at::stack(outputs), at::stack(lasts),
          at::stack(histories)};
}

struct Case {
  int64_t batch;
  int64_t length;
  int64_t channels;
  int64_t size;
  int64_t groups;
  at::ScalarType dtype = at::kDouble;
  bool streaming = true;  ///< with an initial state, and a loss on the final one
  bool uneven = false;
  bool time_inner = false;
  bool varying = false;
  double resets = 0;  ///< the share of samples that have one
  bool backwards = false;
  std::optional<Hold> learned{};  ///< if dt is learned, under which hold
  bool on_carriers = false;
  ops::Wanted wanted = ops::Wanted().set();
};

inline ops::Call random_call(const Case& c, ops::Request request) {
  at::manual_seed(c.length);
  ops::Call x;
  x.request = request;
  x.u = at::randn({c.batch, c.channels, c.length}, c.dtype).transpose(1, 2);
  if (!c.time_inner) x.u = x.u.contiguous();
  if (c.varying) {
    x.decays = at::rand({c.batch, c.length, c.groups}, at::kDouble).sub(0.2).relu();
    x.dynamics = ops::Dynamics::decays;
    x.size = c.size;
  } else if (c.learned) {
    const int64_t functions = (c.size - (c.learned == Hold::foh ? 1 : 0)) / (c.on_carriers ? 2 : 1);
    x.dynamics = ops::Dynamics::timescales;
    x.hold = *c.learned;
    x.A = hippo(functions);
    x.B = at::randn({functions}, at::kDouble);
    x.log_dt = at::linspace(-7, 1, c.groups, x.state_type());
    if (c.on_carriers) {  // some are folded back, at either end
      x.carrier = at::linspace(0, 0.5, c.groups, at::kDouble);
      x.carrier_shift = at::linspace(-2, 0.3, c.groups, x.state_type());
    }
  } else {  // slow decay, so that every chunk matters; triangular for even sizes
    const at::Tensor mixing =
        at::randn({c.groups, c.size, c.size}, at::kDouble) * (0.02 / std::sqrt(c.size));
    x.A = 0.995 * at::eye(c.size, at::kDouble) +
          (c.size % 2 == 0 ? 0.1 * mixing.tril() : mixing - mixing.mT());
    x.B = at::randn({c.groups, c.size}, at::kDouble);
  }
  if (request == ops::Request::ssm) {
    x.C = at::randn({c.channels, c.size}, c.dtype);
    x.D = at::randn({c.channels}, c.dtype);
  }
  if (c.streaming) x.state = at::randn({c.batch, c.channels, c.size}, x.state_type());
  if (c.resets > 0) x.resets = at::rand({c.batch, c.length}) < c.resets;
  if (c.backwards) x.direction = ops::Direction::backward;
  if (c.uneven) {
    x.lengths = at::linspace(c.length, 0, c.batch, at::kDouble).to(at::kLong);
    for (int64_t row = 0; row < c.batch; ++row)
      x.u[row].slice(0, x.lengths[row].item<int64_t>()).fill_(NAN);
  }
  return x;
}

/// `forward(x)` gives Results, and `backward(x, states, grads, wanted)` gives Floats.
template <typename Forward, typename Backward>
void expect_matches_loop(const Case& c, ops::Request request, const Forward& forward,
                         const Backward& backward) {
  SCOPED_TRACE(c10::str(c.batch, "x", c.length, "x", c.channels, " N=", c.size, " request ",
                        static_cast<int>(request)));
  const double tolerance = c.dtype == at::kDouble ? 1e-10 : (c.dtype == at::kFloat ? 2e-5 : 1e-2);
  const ops::Call x = random_call(c, request);
  ops::Call tracked = x;
  ops::Wanted wanted;
  std::vector<at::Tensor> leaves;
  for (size_t i = 0; i < ops::kFloats.size(); ++i) {
    at::Tensor& operand = tracked.*ops::kFloats[i];
    wanted[i] = c.wanted[i] && operand.defined();
    if (wanted[i]) leaves.push_back(operand = operand.detach().requires_grad_());
  }
  const ops::Results actual = forward(x);
  const ops::Results expected = loop(tracked, c.size);
  ops::Results seeds;
  at::Tensor loss = at::zeros({}, at::kDouble);
  for (const auto member : {&ops::Results::y, &ops::Results::state, &ops::Results::states}) {
    if (!(actual.*member).defined()) continue;
    EXPECT_LT(error(actual.*member, expected.*member), tolerance);
    if (member == &ops::Results::state && actual.y.defined() && !c.streaming) continue;
    seeds.*member = at::randn_like(actual.*member);
    loss = loss + (expected.*member * seeds.*member).sum();
  }
  if (leaves.empty()) return;
  const auto exact = torch::autograd::grad({loss}, leaves);
  const ops::Floats gradients = backward(x, actual.states, seeds, wanted);
  for (size_t i = 0, next = 0; i < ops::kFloats.size(); ++i) {
    if (!wanted[i]) continue;
    EXPECT_LT(error(gradients.*ops::kFloats[i], exact[next++]), tolerance) << ops::kTensorNames[i];
  }
}

inline constexpr std::array kRequests{ops::Request::ssm, ops::Request::states,
                                      ops::Request::encode};

/// Whether `call` throws with a message that contains `part`.
template <typename Call>
::testing::AssertionResult fails_with(const std::string& part, const Call& call) {
  try {
    call();
  } catch (const std::exception& exception) {
    if (std::string(exception.what()).find(part) != std::string::npos)
      return ::testing::AssertionSuccess();
    return ::testing::AssertionFailure() << exception.what();
  }
  return ::testing::AssertionFailure() << "nothing was thrown";
}

}  // namespace lagssm::testing
