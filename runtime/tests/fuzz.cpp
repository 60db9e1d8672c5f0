// Loads a changed file, and runs whatever loads. Its size and checksum are mended first, or little
// would get past the header. libFuzzer can drive it, and otherwise it makes seeded changes itself.
#include <fixtures.h>

#include <cstdint>
#include <cstdio>
#include <cstdlib>
#include <cstring>
#include <random>
#include <span>
#include <vector>

#include "lagssm/runtime.h"

namespace {

constexpr size_t kHeader = 24;
int models_run = 0;

void mend_header(std::vector<uint8_t>& file) {
  if (file.size() < kHeader) return;
  uint32_t sum = ~0U;
  for (size_t i = kHeader; i < file.size(); ++i) {
    sum ^= file[i];
    for (int bit = 0; bit < 8; ++bit) sum = (sum >> 1) ^ ((sum & 1) != 0 ? 0xEDB88320U : 0);
  }
  sum = ~sum;
  const uint64_t size = file.size();
  std::memcpy(&file[12], &sum, sizeof(sum));
  std::memcpy(&file[16], &size, sizeof(size));
}

void require(bool holds) {
  if (!holds) std::abort();
}

void load_and_run(const std::vector<uint8_t>& file, double rate, int factor = 1) {
  constexpr size_t kFrames = 70;
  lagssm_error error;
  lagssm_model* const model =
      lagssm_model_load_oversampled(file.data(), file.size(), rate, factor, &error);
  require((model == nullptr) == (error.status != LAGSSM_OK && error.message[0] != '\0'));
  if (model == nullptr) return;
  ++models_run;
  lagssm_stream* const stream = lagssm_stream_create(model, nullptr, 0, nullptr);
  const std::vector<float> input(kFrames * lagssm_model_inputs(model), 0.5F);
  std::vector<float> output(kFrames * lagssm_model_outputs(model));
  std::vector<float> state(lagssm_state_size(model));
  lagssm_stream_settle(stream, input.data());
  require(lagssm_stream_process(stream, input.data(), output.data(), kFrames) == LAGSSM_OK);
  require(lagssm_stream_get_state(stream, state.data(), state.size()) == LAGSSM_OK);
  require(lagssm_stream_set_state(stream, state.data(), state.size()) == LAGSSM_OK);
  lagssm_stream_destroy(stream);
  lagssm_model_destroy(model);
}

}  // namespace

extern "C" int LLVMFuzzerTestOneInput(const uint8_t* data, size_t size) {
  std::vector<uint8_t> file(data, data + size);
  load_and_run(file, 0);
  mend_header(file);
  load_and_run(file, size > kHeader && data[12] % 2 == 0 ? 48000 : 0,
               size > kHeader && data[13] % 4 == 0 ? 2 : 1);
  return 0;
}

#ifndef LAGSSM_LIBFUZZER
int main() {
  constexpr int kRounds = 4000;
  constexpr uint32_t kEdges[] = {0,    1,    2,          3,          11,        17,
                                 1025, 4096, 0x7F7FFFFF, 0x7FF00000, 0xFFFFFFFF};
  std::mt19937 random(0);  // NOLINT(*-random-generator-seed): tests must repeat
  for (int round = 0; round < kRounds; ++round) {
    const std::span<const unsigned char> models[] = {exact_lagssm, mixed_lagssm, carriers_lagssm,
                                                     knobs_lagssm};
    std::vector file(models[round / 4 % 4].begin(), models[round / 4 % 4].end());
    // Counts are few among the weights, so half of the changes look for a small number.
    size_t at = 0;
    uint32_t word = 0;
    for (int tries = round % 4 < 2 ? 1 : 1000; tries > 0 && (at == 0 || word > 100); --tries) {
      at = kHeader + random() % ((file.size() - kHeader) / 4) * 4;
      std::memcpy(&word, &file[at], sizeof(word));
    }
    word =
        random() % 3 == 0 ? static_cast<uint32_t>(random()) : kEdges[random() % std::size(kEdges)];
    std::memcpy(&file[at], &word, sizeof(word));
    if (random() % 8 == 0) file.resize(random() % (2 * file.size()));
    LLVMFuzzerTestOneInput(file.data(), file.size());
  }
  std::printf("%d of %d changed files loaded\n", models_run, kRounds);
  return models_run > kRounds / 10 && models_run < kRounds * 9 / 10 ? 0 : 1;
}
#endif
