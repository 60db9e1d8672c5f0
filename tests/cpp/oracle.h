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

inline ops::Results loop(const ops::Call& x, int64_t size) {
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
    for (const at::Tensor& sample : u.unbind()) {
      if (x.decays.defined()) {
        A = per_channel(
            at::matrix_exp(x.decays[row][std::ssize(history)].view({-1, 1, 1}) * hippo(size)));
        B = at::eye(size, at::kDouble)[0] - A.select(2, 0);
      }
      c = A.bmm(c.unsqueeze(2)).squeeze(2) + B * sample.unsqueeze(1);
      history.push_back(c);
    }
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
