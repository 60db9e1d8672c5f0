// Times models on buffers of 32 samples, in turns. Prints a line for each: its nanoseconds a
// sample, and the microseconds that it takes to load.
//
//   sample_time MODEL ...
//
// A model is an exported file, or a number: the hidden units of an LSTM.
#include <Eigen/Core>
#include <algorithm>
#include <chrono>
#include <fstream>
#include <functional>
#include <iostream>
#include <memory>

#include "lagssm/cpu/support/flush_subnormals.h"
#include "lagssm/runtime.h"

namespace {

constexpr int kFrames = 32;
using Process = std::function<void(const float* in, float* out)>;

// As a plug-in would write it: sizes fixed when it is compiled, and one product for all gates. Its
// time does not depend on its weights.
template <int Hidden>
class Lstm {
 public:
  void operator()(const float* in, float* out) {
    for (int t = 0; t < kFrames; ++t) {
      Vector<4 * Hidden> gates = bias_ + in[t] * input_;
      gates.noalias() += recurrent_ * hidden_;
      // A sigmoid is a tanh, whose argument the weights have halved. That is quicker than exp.
      gates = gates.array().tanh();
      const auto gate = [&](int index) {
        return 0.5F * gates.template segment<Hidden>(index * Hidden).array() + 0.5F;
      };
      cell_ = gate(0) * cell_.array() + gate(1) * gates.template tail<Hidden>().array();
      hidden_ = gate(2) * cell_.array().tanh();
      out[t] = head_.dot(hidden_);
    }
  }

 private:
  template <int Size>
  using Vector = Eigen::Matrix<float, Size, 1>;
  using Square = Eigen::Matrix<float, 4 * Hidden, Hidden>;

  Square recurrent_ = 0.2F * Square::Random();
  Vector<4 * Hidden> input_ = Vector<4 * Hidden>::Random();
  Vector<4 * Hidden> bias_ = Vector<4 * Hidden>::Random();
  Vector<Hidden> head_ = Vector<Hidden>::Random();
  Vector<Hidden> hidden_ = Vector<Hidden>::Zero();
  Vector<Hidden> cell_ = Vector<Hidden>::Zero();
};

template <int... Sizes>
Process lstm_of(const std::string& name) {
  Process found;
  ((name == std::to_string(Sizes) ? void(found = Lstm<Sizes>()) : void()), ...);
  return found;
}

template <typename Work>
double seconds_for(const Work& work) {
  const auto start = std::chrono::steady_clock::now();
  work();
  return std::chrono::duration<double>(std::chrono::steady_clock::now() - start).count();
}

struct Contender {
  Process process;
  double loading = 0;
  std::vector<double> rounds{};
};

Contender contender_from(const std::string& name) {
  if (const Process lstm = lstm_of<8, 16, 24, 32, 48, 64>(name)) return {lstm};
  std::ifstream file(name, std::ios::binary);
  const std::string bytes(std::istreambuf_iterator<char>(file), {});
  lagssm_error error;
  std::shared_ptr<lagssm_model> model;
  std::shared_ptr<lagssm_stream> stream;
  const double loading = seconds_for([&] {
    model.reset(lagssm_model_load(bytes.data(), bytes.size(), 0, &error), lagssm_model_destroy);
    stream.reset(lagssm_stream_create(model.get(), nullptr, 0, nullptr), lagssm_stream_destroy);
  });
  if (!stream) throw std::runtime_error(name + ": " + error.message);
  if (lagssm_model_inputs(model.get()) * lagssm_model_outputs(model.get()) != 1)
    throw std::runtime_error(name + " must have one input and one output");
  return {[model, stream](const float* in, float* out) {
            lagssm_stream_process(stream.get(), in, out, kFrames);
          },
          loading};
}

}  // namespace

int main(int argc, char** argv) try {
  constexpr int kRounds = 51;
  constexpr int kSamples = 1000 * kFrames;
  const lagssm::cpu::FlushSubnormals flush;  // for the LSTM too
  std::vector<Contender> contenders(argc - 1);
  std::transform(argv + 1, argv + argc, contenders.begin(), contender_from);
  const Eigen::VectorXf in = Eigen::VectorXf::Random(kSamples);
  Eigen::VectorXf out(kSamples);
  for (int round = 0; round < kRounds; ++round) {
    for (Contender& each : contenders) {
      each.rounds.push_back(seconds_for([&] {
        for (int t = 0; t < kSamples; t += kFrames) each.process(in.data() + t, out.data() + t);
      }));
    }
  }
  for (Contender& each : contenders) {
    std::ranges::sort(each.rounds);
    std::cout << 1e9 * each.rounds[kRounds / 2] / kSamples << ' ' << 1e6 * each.loading << '\n';
  }
  return 0;
} catch (const std::exception& error) {
  std::cerr << error.what() << '\n';
  return 1;
}
