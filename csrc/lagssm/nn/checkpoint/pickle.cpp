#include "lagssm/nn/checkpoint/pickle.h"

#include <ATen/ops/empty.h>

#include "lagssm/ops/checks.h"

namespace lagssm::detail {
namespace {

// The opcodes of protocol 2 that a dict of tensors needs, under pickletools' names.
enum class Opcode : uint8_t {
  proto = 0x80,
  stop = '.',
  mark = '(',
  global = 'c',
  reduce = 'R',
  binpersid = 'Q',
  binput = 'q',
  long_binput = 'r',
  binget = 'h',
  long_binget = 'j',
  binunicode = 'X',
  binint = 'J',
  binint1 = 'K',
  binint2 = 'M',
  long1 = 0x8a,
  newtrue = 0x88,
  newfalse = 0x89,
  empty_tuple = ')',
  tuple = 't',
  tuple1 = 0x85,
  tuple2 = 0x86,
  tuple3 = 0x87,
  empty_dict = '}',
  setitem = 's',
  setitems = 'u',
};

constexpr const char* kRebuildTyped = "torch._utils\n_rebuild_tensor_v2\n";
constexpr const char* kRebuildUntyped = "torch._utils\n_rebuild_tensor_v3\n";
constexpr const char* kOrderedDict = "collections\nOrderedDict\n";

// The older dtypes have a storage class each. The newer ones are an argument of their own.
constexpr std::array kTypedStorages{at::kDouble, at::kFloat, at::kHalf,         at::kBFloat16,
                                    at::kLong,   at::kInt,   at::kShort,        at::kChar,
                                    at::kByte,   at::kBool,  at::kComplexFloat, at::kComplexDouble};

std::string storage_class(at::ScalarType type) { return text("torch\n", type, "Storage\n"); }

std::string dtype_global(at::ScalarType type) {
  return text("torch\n", c10::getDtypeNames(type).first, "\n");
}

class PickleWriter {
 public:
  std::string write(const NamedTensors& tensors) {
    put(Opcode::proto);
    put_digits(2, 1);
    put(Opcode::empty_dict);
    int64_t key = 0;
    for (const auto& [name, tensor] : tensors) {
      put_text(name);
      put_tensor(tensor, std::to_string(key++));
      put(Opcode::setitem);
    }
    put(Opcode::stop);
    return bytes_;
  }

 private:
  void put(Opcode opcode) { bytes_ += static_cast<char>(opcode); }

  void put_digits(uint64_t value, int count) {
    for (int i = 0; i < count; ++i) bytes_ += static_cast<char>(value >> (8 * i));
  }

  void put_number(int64_t value) {
    put(Opcode::long1);
    put_digits(8, 1);
    put_digits(value, 8);
  }

  void put_numbers(at::IntArrayRef values) {
    put(Opcode::mark);
    for (const int64_t value : values) put_number(value);
    put(Opcode::tuple);
  }

  void put_text(const std::string& text) {
    put(Opcode::binunicode);
    put_digits(text.size(), 4);
    bytes_ += text;
  }

  void put_global(const std::string& lines) {
    put(Opcode::global);
    bytes_ += lines;
  }

  void put_tensor(const at::Tensor& tensor, const std::string& key) {
    const at::ScalarType type = tensor.scalar_type();
    const bool is_typed = std::ranges::count(kTypedStorages, type) > 0;
    put_global(is_typed ? kRebuildTyped : kRebuildUntyped);
    put(Opcode::mark);
    put(Opcode::mark);
    put_text("storage");
    put_global(is_typed ? storage_class(type) : "torch.storage\nUntypedStorage\n");
    put_text(key);
    put_text("cpu");
    put_number(tensor.numel() * (is_typed ? 1 : tensor.element_size()));
    put(Opcode::tuple);
    put(Opcode::binpersid);
    put_number(0);
    put_numbers(tensor.sizes());
    put_numbers(tensor.strides());
    put(Opcode::newfalse);     // requires_grad
    put_global(kOrderedDict);  // backward hooks
    put(Opcode::empty_tuple);
    put(Opcode::reduce);
    if (!is_typed) put_global(dtype_global(type));
    put(Opcode::tuple);
    put(Opcode::reduce);
  }

  std::string bytes_;
};

// Globals are held as their two lines of text, and dicts as None: only the outermost has items.
class PickleReader {
 public:
  using StorageOf = std::function<at::Storage(const std::string&)>;
  PickleReader(std::string_view pickle, StorageOf storage_of)
      : rest_(pickle), storage_of_(std::move(storage_of)) {}

  NamedTensors read() {
    for (;;) {
      const auto opcode = static_cast<Opcode>(take_digits(1));
      if (opcode == Opcode::stop) return tensors_;
      obey(opcode);
    }
  }

 private:
  using Values = std::vector<c10::IValue>;

  static void expect(bool condition) {
    if (!condition) throw ForeignPickle();
  }

  void obey(Opcode opcode) {
    switch (opcode) {
      case Opcode::proto:
        take(1);
        return;
      case Opcode::mark:
        return marks_.push_back(stack_.size());
      case Opcode::binpersid:
        return;  // the storage is read once its dtype is known
      case Opcode::binput:
        return remember(take_digits(1));
      case Opcode::long_binput:
        return remember(take_digits(4));
      case Opcode::binget:
        return recall(take_digits(1));
      case Opcode::long_binget:
        return recall(take_digits(4));
      case Opcode::global:
        return push(take_global());
      case Opcode::binunicode:
        return push(std::string(take(take_digits(4))));
      case Opcode::binint:
        return push(take_digits(4));
      case Opcode::binint1:
        return push(take_digits(1));
      case Opcode::binint2:
        return push(take_digits(2));
      case Opcode::long1:
        return push(take_digits(take_digits(1)));
      case Opcode::newtrue:
      case Opcode::newfalse:
        return push(opcode == Opcode::newtrue);
      case Opcode::empty_dict:
        return push({});
      case Opcode::empty_tuple:
        return push_tuple({});
      case Opcode::tuple1:
        return push_tuple(pop(1));
      case Opcode::tuple2:
        return push_tuple(pop(2));
      case Opcode::tuple3:
        return push_tuple(pop(3));
      case Opcode::tuple:
        return push_tuple(pop_to_mark());
      case Opcode::reduce:
        return push(called(pop(2)));
      case Opcode::setitem:
        return set_items(pop(2));
      case Opcode::setitems:
        return set_items(pop_to_mark());
      default:
        throw ForeignPickle();
    }
  }

  std::string_view take(size_t count) {
    expect(count <= rest_.size());
    const std::string_view taken = rest_.substr(0, count);
    rest_.remove_prefix(count);
    return taken;
  }

  // Sizes, strides and keys are never negative.
  int64_t take_digits(int64_t count) {
    expect(count <= 8);
    uint64_t value = 0;
    for (int shift = 0; const char digit : take(count)) {
      value |= uint64_t{static_cast<uint8_t>(digit)} << shift;
      shift += 8;
    }
    return static_cast<int64_t>(value);
  }

  std::string take_global() {
    return std::string(take(rest_.find('\n', rest_.find('\n') + 1) + 1));
  }

  void push(c10::IValue value) { stack_.push_back(std::move(value)); }

  void push_tuple(Values items) {
    for (const c10::IValue& item : items) {  // so that nesting cannot exhaust the call stack
      expect(!item.isTuple() ||
             std::ranges::none_of(item.toTupleRef().elements().vec(), &c10::IValue::isTuple));
    }
    push(c10::ivalue::Tuple::create(std::move(items)));
  }

  Values pop(size_t count) {
    expect(count <= stack_.size());
    Values top(stack_.end() - static_cast<int64_t>(count), stack_.end());
    stack_.resize(stack_.size() - count);
    return top;
  }

  Values pop_to_mark() {
    expect(!marks_.empty());
    const size_t mark = marks_.back();
    marks_.pop_back();
    return pop(stack_.size() - mark);
  }

  void remember(int64_t key) {
    expect(!stack_.empty());
    memo_[key] = stack_.back();
  }

  void recall(int64_t key) {
    expect(memo_.contains(key));
    push(memo_[key]);
  }

  void set_items(const Values& items) {
    expect(stack_.size() == 1 && items.size() % 2 == 0);
    for (size_t i = 0; i < items.size(); i += 2) {
      expect(items[i].isString() && items[i + 1].isTensor());
      tensors_[items[i].toStringRef()] = items[i + 1].toTensor();
    }
  }

  static at::ScalarType dtype_named(const std::string& global) {
    for (const at::ScalarType type : kTypedStorages) {
      if (global == storage_class(type)) return type;
    }
    for (const auto& [name, type] : c10::getStringToDtypeMap()) {
      if (global == dtype_global(type)) return type;
    }
    throw ForeignPickle();
  }

  static std::vector<int64_t> numbers(const c10::IValue& tuple) {
    std::vector<int64_t> values;
    for (const c10::IValue& item : tuple.toTupleRef().elements()) values.push_back(item.toInt());
    return values;
  }

  c10::IValue called(const Values& call) const {
    expect(call[0].isString() && call[1].isTuple());
    const std::string& function = call[0].toStringRef();
    if (function == kOrderedDict) return {};
    const Values arguments = call[1].toTupleRef().elements().vec();
    const bool is_typed = function == kRebuildTyped;
    expect((is_typed || function == kRebuildUntyped) && arguments.size() == (is_typed ? 6 : 7));
    const auto& storage = arguments[0].toTupleRef().elements();
    const at::ScalarType type =
        dtype_named((is_typed ? storage.at(1) : arguments[6]).toStringRef());
    // as_strided checks the sizes and strides against the storage.
    return at::empty({0}, type)
        .set_(storage_of_(storage.at(2).toStringRef()))
        .as_strided(numbers(arguments[2]), numbers(arguments[3]), arguments[1].toInt());
  }

  std::string_view rest_;
  StorageOf storage_of_;
  Values stack_;
  std::vector<size_t> marks_;
  std::map<int64_t, c10::IValue> memo_;
  NamedTensors tensors_;
};

}  // namespace

std::string to_pickle(const NamedTensors& tensors) { return PickleWriter().write(tensors); }

NamedTensors from_pickle(std::string_view pickle,
                         const std::function<at::Storage(const std::string&)>& storage_of) {
  return PickleReader(pickle, storage_of).read();
}

}  // namespace lagssm::detail
