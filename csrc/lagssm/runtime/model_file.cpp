#include "lagssm/runtime/model_file.h"

#include <algorithm>
#include <array>
#include <bit>
#include <cmath>
#include <cstring>

#include "lagssm/bernstein.h"

namespace lagssm::runtime {
namespace {

static_assert(std::endian::native == std::endian::little,
              "the file's numbers are copied as they lie");

constexpr std::array<char, 8> kMagic{'\x89', 'L', 'A', 'G', 'S', 'S', 'M', '\n'};

struct Header {
  std::array<char, 8> magic;
  uint32_t version;
  uint32_t checksum;  // of all that follows the header
  uint64_t size;      // of the whole file
};

constexpr int64_t kMostChannels = 4096;  // and inputs, and outputs
constexpr int64_t kMostStages = 1024;
constexpr int64_t kMostStates = 1025;
constexpr int64_t kMostRates = 64;
constexpr int64_t kMostNameBytes = 1024;

// CRC-32, as zlib computes it.
uint32_t checksum_of(std::span<const char> bytes) {
  static constexpr auto kTable = [] {
    std::array<uint32_t, 256> table{};
    for (uint32_t byte = 0; byte < table.size(); ++byte) {
      table[byte] = byte;
      for (int bit = 0; bit < 8; ++bit)
        table[byte] = (table[byte] >> 1) ^ ((table[byte] & 1) * 0xEDB88320U);
    }
    return table;
  }();
  uint32_t sum = ~0U;
  for (const char byte : bytes)
    sum = (sum >> 8) ^ kTable[(sum ^ static_cast<uint8_t>(byte)) & 0xFF];
  return ~sum;
}

// Reads fields from `input`, or if there is an `output`, appends them to that. After a failure,
// counts are their least and arrays are empty, so that the caller need not stop at once.
class Fields {
 public:
  Fields(std::span<const char> input, std::string* output, Failure& failure)
      : input_(input), output_(output), failure_(failure) {}

  template <typename Count>
  void count(const char* name, Count& value, int64_t least, int64_t most,
             lagssm_status if_more = LAGSSM_DAMAGED) {
    auto stored = static_cast<uint32_t>(value);
    if (has_room(name, sizeof(stored))) copy(&stored, sizeof(stored));
    if (stored < least || stored > most) {
      failure_.note(stored > most ? if_more : LAGSSM_DAMAGED,
                    "the model's %s is %lu, expected %d to %d", name,
                    static_cast<unsigned long>(stored), static_cast<int>(least),
                    static_cast<int>(most));
    }
    value = static_cast<Count>(failure_ ? least : stored);
  }

  template <typename T>
  void numbers(const char* name, std::vector<T>& values, int64_t count) {
    if (!has_room(name, count * sizeof(T))) return values.clear();
    values.resize(count);
    if (count > 0) copy(values.data(), values.size() * sizeof(T));
    for (const T value : values) {
      if (!std::isfinite(value))
        failure_.note(LAGSSM_DAMAGED, "the model's %s has %g, expected finite numbers", name,
                      value);
    }
  }

  void numbers(const char* name, std::vector<double>& values, int64_t count, double least,
               double most) {
    numbers(name, values, count);
    for (const double value : values) {
      if (value < least || value > most)
        failure_.note(LAGSSM_DAMAGED, "the model's %s has %g, expected %g to %g", name, value,
                      least, most);
    }
  }

  void number(const char* name, double& value, double least, double most) {
    std::vector values{value};
    numbers(name, values, 1, least, most);
    if (!failure_) value = values[0];
  }

  void text(const char* name, std::string& value) {
    size_t size = value.size();
    count(name, size, 0, kMostNameBytes, LAGSSM_TOO_LARGE);
    if (!has_room(name, size)) return;
    value.resize(size);
    copy(value.data(), size);
    require(value.find('\0') == std::string::npos, "a name in the model has a zero byte");
  }

  void linear(const char* name, LinearWeights<float>& map, int64_t inputs, int64_t outputs) {
    numbers(name, map.weight, outputs * inputs);
    numbers(name, map.bias, outputs);
  }

  /// Sets a list's length from its count.
  template <typename Item>
  void list(const char* name, std::vector<Item>& items, int64_t least, int64_t most) {
    size_t size = items.size();
    count(name, size, least, most, LAGSSM_TOO_LARGE);
    items.resize(size);
  }

  void require(bool condition, const char* fault) {
    if (!condition) failure_.note(LAGSSM_DAMAGED, "%s", fault);
  }

  size_t unread() const { return input_.size(); }

 private:
  bool has_room(const char* name, uint64_t bytes) {
    if (output_ == nullptr && bytes > input_.size())
      failure_.note(LAGSSM_DAMAGED, "the model's %s runs past the end of the file", name);
    return !failure_;
  }

  void copy(void* field, size_t bytes) {
    if (output_ != nullptr) {
      output_->append(static_cast<const char*>(field), bytes);
    } else {
      std::memcpy(field, input_.data(), bytes);
      input_ = input_.subspan(bytes);
    }
  }

  std::span<const char> input_;
  std::string* output_;
  Failure& failure_;
};

void transfer(Fields& fields, MemoryWeights& memory, int64_t channels, int64_t rates) {
  constexpr double kLargest = 1e12;  // which bounds the time that a matrix exponential takes
  constexpr int kContinuous = 1;     // the bits of the form
  constexpr int kOnCarriers = 2;
  constexpr int kAdaptive = 4;
  int form = (memory.is_adaptive ? kAdaptive : 0) | (memory.is_continuous() ? kContinuous : 0) |
             (memory.carrier.empty() ? 0 : kOnCarriers);
  fields.count("hold", memory.order, 0, 2);
  const int64_t previous = memory.order == 2 ? 1 : 0;
  fields.count("state size", memory.size, 1 + previous, kMostStates, LAGSSM_TOO_LARGE);
  fields.count("number of timescales", memory.groups, 1, channels);
  fields.count("form of a memory", form, 0, kContinuous | kAdaptive);
  memory.is_adaptive = (form & kAdaptive) != 0;
  fields.require(!memory.is_adaptive || ((form & kContinuous) != 0 && memory.order == 1 &&
                                         memory.size <= kBernsteinStates),
                 "the model's form of a memory is adaptive, but its hold or size cannot be");
  fields.require(rates > 0 || (form & kContinuous) != 0,
                 "the model's form of a memory is stored, but it has no stored rates");
  const int64_t parts = (form & kOnCarriers) != 0 ? 2 : 1;
  const int64_t size = (memory.size - previous) / parts;
  fields.require(size * parts + previous == memory.size,
                 "the model's state size is odd, but it is on carriers");
  if (parts == 2) fields.numbers("carrier", memory.carrier, memory.groups, 0, 0.5);
  if ((form & kContinuous) != 0) {
    fields.numbers("generator", memory.generator, size * size, -kLargest, kLargest);
    fields.numbers("impulse", memory.impulse, size, -kLargest, kLargest);
    fields.numbers("dt", memory.dt, memory.groups, 1e-100, kLargest);
  } else {
    fields.numbers("A", memory.A, rates * memory.groups * memory.size * memory.size);
    fields.numbers("B", memory.B, rates * memory.groups * memory.size);
  }
}

void transfer(Fields& fields, StageWeights<float>& stage, const ModelWeights<float>& model) {
  const int64_t channels = model.channels;
  fields.count("kind of block", stage.kind, 0, 2);
  fields.count("index of a memory", stage.memory, 0, std::ssize(model.memories) - 1);
  fields.numbers("C", stage.C, channels * model.memories[stage.memory].size);
  fields.numbers("D", stage.D, channels);
  if (model.memories[stage.memory].is_adaptive) {
    fields.require(stage.kind != StageKind::layer,
                   "the model has an adaptive memory outside a block");
    fields.linear("map of steps", stage.step_map, channels, channels);
  }
  if (stage.kind == StageKind::layer) return;
  fields.linear("mix", stage.mix, channels, (stage.kind == StageKind::gated ? 2 : 1) * channels);
  if (stage.kind != StageKind::gated) return;
  fields.linear("norm", stage.norm, 1, channels);
  fields.number("norm's epsilon", stage.epsilon, 0, 1e30);
}

void transfer(Fields& fields, About& about, int64_t inputs) {
  constexpr double kLargest = 1e30;
  fields.text("length of its name", about.name);
  fields.number("level", about.level, -1000, 1000);
  fields.number("loudness", about.loudness, -1000, 1000);
  fields.number("limit of inputs", about.input_limit, 0, kLargest);
  fields.number("limit of outputs", about.output_limit, 0, kLargest);
  fields.number("delay", about.delay, -kLargest, kLargest);
  fields.list("number of knobs", about.knobs, 0, inputs - 1);
  for (Knob& knob : about.knobs) {
    fields.text("length of a knob's name", knob.name);
    fields.number("least value of a knob", knob.least, -kLargest, kLargest);
    fields.number("greatest value of a knob", knob.most, knob.least, kLargest);
    fields.number("usual value of a knob", knob.usual, knob.least, knob.most);
  }
}

// The format, for reading and writing alike.
void transfer(Fields& fields, ModelFile& file, uint32_t version) {
  ModelWeights<float>& model = file.weights;
  fields.number("sample rate", file.sample_rate, kLeastRate, kMostRate);
  fields.list("number of stored rates", file.rates, 0, kMostRates);
  fields.numbers("stored rate", file.rates, std::ssize(file.rates), kLeastRate, kMostRate);
  fields.count("number of channels", model.channels, 1, kMostChannels, LAGSSM_TOO_LARGE);
  fields.count("flag for an encoder and a head", model.has_ends, 0, 1);
  if (model.has_ends) {
    fields.count("number of inputs", model.inputs, 1, kMostChannels, LAGSSM_TOO_LARGE);
    fields.count("number of outputs", model.outputs, 1, kMostChannels, LAGSSM_TOO_LARGE);
    fields.linear("encoder", model.encoder, model.inputs, model.channels);
    fields.linear("head", model.head, model.channels, model.outputs);
  } else {
    model.inputs = model.outputs = model.channels;
  }
  fields.list("number of memories", model.memories, 1, kMostStages);
  for (MemoryWeights& memory : model.memories)
    transfer(fields, memory, model.channels, std::ssize(file.rates));
  fields.list("number of blocks", model.stages, 1, kMostStages);
  for (StageWeights<float>& stage : model.stages) transfer(fields, stage, model);
  if (version < 2) return;
  if (!file.about) file.about.emplace();
  transfer(fields, *file.about, model.inputs);
}

Header checked_header(std::span<const char> bytes, Failure& failure) {
  Header header{};
  const size_t present = std::min(bytes.size(), sizeof(header));
  std::copy_n(bytes.data(), present, reinterpret_cast<char*>(&header));
  const auto size = static_cast<unsigned long long>(bytes.size());
  const auto stated = static_cast<unsigned long long>(header.size);
  if (!std::equal(kMagic.begin(), kMagic.begin() + std::min(present, kMagic.size()),
                  header.magic.begin())) {
    const bool is_zip = header.magic[0] == 'P' && header.magic[1] == 'K';
    failure.note(LAGSSM_NOT_A_MODEL, "the file is not a model that lag.export wrote%s",
                 is_zip ? ". If it is a checkpoint, load it and export the model" : "");
  } else if (present < sizeof(header)) {
    failure.note(LAGSSM_TRUNCATED, "the file is cut short: it has %llu bytes, less than a header",
                 size);
  } else if (header.version > kFormatVersion) {
    failure.note(LAGSSM_TOO_NEW,
                 "the file has format version %lu, but this runtime reads up to %d. Update it",
                 static_cast<unsigned long>(header.version), int{kFormatVersion});
  } else if (std::max(size, stated) > LAGSSM_MAX_BYTES) {
    failure.note(LAGSSM_TOO_LARGE, "the file is too large: %llu bytes, expected at most %llu",
                 std::max(size, stated), static_cast<unsigned long long>(LAGSSM_MAX_BYTES));
  } else if (size < stated) {
    failure.note(LAGSSM_TRUNCATED, "the file is cut short: it has %llu bytes, expected %llu", size,
                 stated);
  } else if (size > stated) {
    failure.note(LAGSSM_DAMAGED, "the file is damaged: it has %llu bytes, expected only %llu", size,
                 stated);
  } else if (header.version == 0 || header.checksum != checksum_of(bytes.subspan(sizeof(header)))) {
    failure.note(LAGSSM_DAMAGED, "the file is damaged: its %s is wrong",
                 header.version == 0 ? "version" : "checksum");
  }
  return header;
}

}  // namespace

std::string write_model(ModelFile file, Failure& failure) {
  std::string bytes(sizeof(Header), 0);
  Fields fields({}, &bytes, failure);
  // The oldest version that can hold it, so that older runtimes still load what they can run.
  const uint32_t version =
      file.about || std::ranges::any_of(file.weights.memories, &MemoryWeights::is_adaptive) ? 2 : 1;
  transfer(fields, file, version);
  const Header header{kMagic, version, checksum_of(std::span(bytes).subspan(sizeof(Header))),
                      bytes.size()};
  std::memcpy(bytes.data(), &header, sizeof(header));
  return bytes;
}

ModelFile read_model(std::span<const char> bytes, Failure& failure) {
  ModelFile file;
  const Header header = checked_header(bytes, failure);
  if (failure) return file;
  Fields fields(bytes.subspan(sizeof(Header)), nullptr, failure);
  transfer(fields, file, header.version);
  if (fields.unread() > 0) failure.note(LAGSSM_DAMAGED, "the file has bytes after the model's end");
  const std::vector<StageWeights<float>>& stages = file.weights.stages;
  for (int memory = 0; memory < std::ssize(file.weights.memories); ++memory) {
    if (std::ranges::find(stages, memory, &StageWeights<float>::memory) == stages.end())
      failure.note(LAGSSM_DAMAGED, "no block of the model uses its memory %d", memory);
  }
  return file;
}

}  // namespace lagssm::runtime
