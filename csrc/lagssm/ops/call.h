// A call of the recurrence as one value. Every operator and module builds one, and passes it to the
// operator lagssm::_run; lagssm::_run_backward takes the same value and gives its gradients.
#pragma once

#include <ATen/core/stack.h>

#include <array>
#include <bitset>

#include "lagssm/bernstein.h"
#include "lagssm/memory/hold.h"
#include "lagssm/ops/ops.h"

namespace lagssm::ops {

/// What a call returns, by the name of the public operator that returns it.
enum class Request : uint8_t {
  ssm,      ///< y and the last state
  outputs,  ///< y
  states,   ///< every state
  encode,   ///< the last state
};

/// What moves the state from one sample to the next. G is the number of timescales.
enum class Dynamics : uint8_t {
  matrices,    ///< A (G, N, N) and B (G, N)
  timescales,  ///< the continuous-time A (N, N) and B (N), with `log_dt` (G), `hold` and any
               ///< carriers
  decays,      ///< Exponential + Legendre, with `decays` (batch, length, G): rate times dt. Or with
               ///< steps there, (batch, length, 1 or channels), and log(rate dt) in `log_dt` (G)
  choices,     ///< A (K, G, N, N) and B (K, G, N), of which `choice` (batch, length) picks one
  tables,      ///< for exporters: A and B are those of `exported_tables`, in portable/portable.h
  kernel,      ///< there is no state: C (channels, taps) is a convolution's kernel
};

/// Which way each row, or each piece between resets, is read.
enum class Direction : uint8_t {
  forward,
  backward,
  both,  ///< y is the sum of the two passes, and their states are stacked
};

/// The differentiable arguments, or their gradients. Absent ones are undefined.
struct Floats {
  at::Tensor u{};
  at::Tensor A{};
  at::Tensor B{};
  at::Tensor C{};
  at::Tensor D{};
  at::Tensor state{};
  at::Tensor decays{};
  at::Tensor log_dt{};
  at::Tensor C_reverse{};      ///< reads out the backward pass of Direction::both
  at::Tensor carrier{};        ///< (G), in cycles a sample
  at::Tensor carrier_shift{};  ///< (G), which moves it as in `shifted_carriers`
};

/// The schema of lagssm::_run lists these fields in this order, and so does Python's `Call`.
struct Call : Floats {
  at::Tensor lengths{};
  at::Tensor resets{};  ///< (batch, length), bool: the state is cleared before those samples
  at::Tensor choice{};
  Request request = Request::ssm;
  Dynamics dynamics = Dynamics::matrices;
  Direction direction = Direction::forward;
  Hold hold = Hold::zoh;
  std::optional<int64_t> size{};  ///< N, where no tensor gives it

  bool wants_outputs() const { return request == Request::ssm || request == Request::outputs; }
  bool wants_last_state() const { return request == Request::ssm || request == Request::encode; }

  /// Whether the kernels run on pieces of the rows, which are read from either end.
  bool is_in_pieces() const { return resets.defined() || direction != Direction::forward; }

  /// Whether it is made of several simpler calls: see parts.cpp.
  bool has_parts() const { return direction == Direction::both || dynamics == Dynamics::choices; }

  /// Whether it suits the kernels of lagssm/bernstein.h, on any device.
  bool is_adaptive() const {
    return dynamics == Dynamics::decays && request != Request::states && (size || C.dim() == 2) &&
           state_size() <= kBernsteinStates;
  }

  c10::SymInt state_size() const {
    if (size) return *size;
    if (!A.defined()) return C.sym_size(1);
    return A.sym_size(-1) * (carrier.defined() ? 2 : 1) + (hold == Hold::foh ? 1 : 0);
  }

  /// Half types round only inputs and outputs.
  at::ScalarType state_type() const {
    return u.scalar_type() == at::kDouble ? at::kDouble : at::kFloat;
  }
};

inline constexpr std::array kFloats{&Floats::u,
                                    &Floats::A,
                                    &Floats::B,
                                    &Floats::C,
                                    &Floats::D,
                                    &Floats::state,
                                    &Floats::decays,
                                    &Floats::log_dt,
                                    &Floats::C_reverse,
                                    &Floats::carrier,
                                    &Floats::carrier_shift};

/// Every tensor of a call, starting with kFloats.
inline constexpr std::array<at::Tensor Call::*, 14> kTensors{&Call::u,
                                                             &Call::A,
                                                             &Call::B,
                                                             &Call::C,
                                                             &Call::D,
                                                             &Call::state,
                                                             &Call::decays,
                                                             &Call::log_dt,
                                                             &Call::C_reverse,
                                                             &Call::carrier,
                                                             &Call::carrier_shift,
                                                             &Call::lengths,
                                                             &Call::resets,
                                                             &Call::choice};
inline constexpr std::array kTensorNames{"u",
                                         "A",
                                         "B",
                                         "C",
                                         "D",
                                         "state",
                                         "decays",
                                         "log_dt",
                                         "C_reverse",
                                         "carrier",
                                         "carrier_shift",
                                         "lengths",
                                         "resets",
                                         "choice"};

/// Which gradients are wanted, in the order of kFloats.
using Wanted = std::bitset<kFloats.size()>;

/// What a call returns, or the gradients of that. Absent ones are undefined.
struct Results {
  at::Tensor y{};
  at::Tensor state{};
  at::Tensor states{};
};

inline constexpr std::array kResults{&Results::y, &Results::state, &Results::states};

/// Calls lagssm::_run through the dispatcher.
Results run(const Call& call);

/// Calls lagssm::_run_backward. `states` is the result of Request::states, which the gradients of A
/// and log_dt need.
Floats run_backward(const Call& call, const at::Tensor& states, const Results& grads,
                    Wanted wanted);

/// Uninitialised results with their final shapes, strides and dtypes.
Results empty_results(const Call& call);

inline at::Tensor or_undefined(const OptionalTensor& tensor) {
  return tensor.value_or(at::Tensor());
}

inline OptionalTensor or_none(const at::Tensor& tensor) {
  return tensor.defined() ? OptionalTensor(tensor) : std::nullopt;
}

// The rest is for the files that implement the two operators, one for each dispatch key.

using ForwardFunction = Results (*)(const Call&);

/// Gets uninitialised tensors for the wanted gradients in `results`, and fills them.
using BackwardFunction = void (*)(const Call&, const at::Tensor& states, const Results& grads,
                                  const Floats& results);

inline at::Tensor tensor_in(c10::IValue&& value) {
  return value.isNone() ? at::Tensor() : std::move(value).toTensor();
}

/// Between a call and the arguments of lagssm::_run, as the dispatcher holds them.
torch::jit::Stack to_arguments(const Call& call);
Call pop_call(torch::jit::Stack& stack);
inline constexpr size_t kCallArguments = kTensors.size() + 5;

/// Between results and the operator's list, which has only those that the request asks for.
std::vector<at::Tensor> to_list(const Results& results);
Results from_list(at::TensorList list, Request request);

Request parse_request(std::string_view name);

/// Pops the arguments of lagssm::_run_backward, and pushes the gradients that `fill` computes.
void fill_gradients_on_stack(BackwardFunction fill, torch::jit::Stack& stack);

}  // namespace lagssm::ops
