#include "lab/predict/code/call_meaning.h"

#include <algorithm>
#include <cstring>
#include <map>

#include "common/binary/library_calls.h"
#include "lab/predict/code/uses.h"

namespace ptmon::lab::code {
namespace {

using x86::kArgumentRegs;

// A letter for each argument: p is a pointer, n a length, v any other value, s a stream, d a file
// descriptor, and f a format, which says what follows it.
struct Signature {
  std::string_view arguments;
  std::optional<FailureSite> site;
};

std::map<std::string_view, Signature> make_signatures() {
  std::map<std::string_view, Signature> all;
  std::optional<FailureSite> site;
  const auto add = [&](std::string_view arguments, std::initializer_list<std::string_view> names) {
    for (const std::string_view name : names) all[name] = {arguments, site};
  };
  add("ppn", {"memcpy", "memmove", "mempcpy", "strncpy", "strncat", "memcmp", "bcmp", "strncmp",
              "strncasecmp"});
  add("pvn", {"memset", "memchr", "memrchr"});
  add("pn", {"bzero", "explicit_bzero", "strnlen", "strndup", "realloc", "munmap"});
  add("pp", {"strcpy", "stpcpy", "strcat", "strcmp", "strcasecmp", "strstr"});
  add("pv", {"strchr", "strrchr"});
  add("p", {"strlen", "strdup", "atoi", "atol", "strtol", "strtoul", "free", "fclose", "fflush",
            "fileno", "fseek", "ftell", "fgetc", "getc", "__dynamic_cast"});
  add("n", {"malloc", "_Znwm", "_Znam"});
  add("nn", {"calloc"});
  add("vpn", {"read", "pread", "pread64", "recv"});
  add("pnnp", {"fread"});
  add("pnp", {"fgets"});
  add("pf", {"sprintf"});
  add("pnf", {"snprintf"});
  add("pvvf", {"__sprintf_chk"});
  add("pnvvf", {"__snprintf_chk"});
  site = FailureSite::kAssertion;
  add("", {"abort", "_ZSt9terminatev"});
  site = FailureSite::kErrorMessage;
  add("v", {"perror"});
  add("f", {"warn", "warnx"});
  add("vf", {"err", "errx", "syslog"});
  add("vvf", {"error", "__syslog_chk"});
  site = FailureSite::kExitStatus;
  add("v", {"exit", "_exit", "_Exit", "quick_exit"});
  site = FailureSite::kLoop;
  add("pp", {"pthread_cond_wait", "cnd_wait"});
  add("p", {"pthread_cond_signal", "pthread_cond_broadcast", "cnd_signal", "cnd_broadcast",
            "sem_wait", "sem_post", "_ZNSt18condition_variable10notify_oneEv",
            "_ZNSt18condition_variable10notify_allEv",
            "_ZNSt18condition_variable4waitERSt11unique_lockISt5mutexE"});
  site = FailureSite::kOutput;
  add("f", {"printf"});
  add("vf", {"__printf_chk"});
  add("sf", {"fprintf"});
  add("svf", {"__fprintf_chk"});
  add("df", {"dprintf"});
  add("p", {"puts", "vprintf"});
  add("sp", {"vfprintf"});
  add("svp", {"__vfprintf_chk"});
  add("v", {"putchar"});
  add("ps", {"fputs", "fputs_unlocked"});
  add("vs", {"fputc", "putc", "fputc_unlocked", "putc_unlocked"});
  add("pnns", {"fwrite", "fwrite_unlocked"});
  add("dpn", {"write", "writev", "pwrite", "pwrite64", "send", "sendto"});
  return all;
}

std::optional<Signature> signature_of(std::string_view symbol) {
  static const std::map<std::string_view, Signature> signatures = make_signatures();
  auto found = signatures.find(symbol);
  if (found == signatures.end() && symbol.size() > 6 && symbol.ends_with("_chk")) {
    found = signatures.find(symbol.substr(2, symbol.size() - 6));
  }
  if (found != signatures.end()) return found->second;
  if (symbol.starts_with("_ZSt16__ostream_insert") || symbol.starts_with("_ZNSo5write")) {
    return Signature{"spn", FailureSite::kOutput};
  }
  if (symbol.starts_with("_ZNSo") || symbol.starts_with("_ZStlsI")) {
    const bool takes_real = symbol.ends_with("Ed") || symbol.starts_with("_ZNSo9_M_insertId");
    return Signature{takes_real ? "sf" : "sv", FailureSite::kOutput};
  }
  const x86::CallEffect effect = x86::effect_of(symbol);
  if (effect == x86::CallEffect::kAsserts || effect == x86::CallEffect::kThrows) {
    return Signature{"", FailureSite::kAssertion};
  }
  const bool takes_object =
      effect == x86::CallEffect::kSynchronizes && std::count(symbol.begin(), symbol.end(), '_') > 1;
  if (takes_object || effect == x86::CallEffect::kFrees ||
      x86::is_method_of_library_object(symbol)) {
    return Signature{"p", std::nullopt};
  }
  return std::nullopt;
}

// A scratch register that was last used to compute something else is no argument.
x86::RegSet registers_set_for(const x86::Function& function, x86::Function::Index call) {
  x86::RegSet set = x86::bit(format::kRdi);
  x86::RegSet read_later = 0;
  const x86::Function::Index first = function.blocks()[function.block_of(call)].first;
  for (x86::Function::Index index = call; index-- > first && !function.calls(index);) {
    const x86::Instruction& instruction = function.instruction(index);
    set |= instruction.outputs & ~read_later;
    read_later |= instruction.inputs;
    for (const x86::MemoryOperand& operand : instruction.memory) {
      read_later |= x86::bit(operand.base) | x86::bit(operand.index);
    }
  }
  return set;
}

// The letters for the integer arguments that a format asks for, and r for a real one.
std::optional<std::string> letters_of_format(const x86::Image& image, x86::Value format) {
  const auto address = address_in(image, format);
  if (!address || !image.is_read_only(*address)) return std::nullopt;
  const auto bytes = image.bytes_at(*address);
  if (bytes.empty()) return std::nullopt;
  const auto* start = reinterpret_cast<const char*>(bytes.data());
  const std::string_view text(start, strnlen(start, bytes.size()));
  std::string letters;
  for (size_t at = text.find('%'); at != text.npos; at = text.find('%', at + 1)) {
    const size_t end = text.find_first_not_of("0123456789#-+ '.*hlLqjzt", at + 1);
    if (end == text.npos) break;
    for (; at < end; ++at) {
      if (text[at] == '*') letters += 'n';
    }
    if (text[at] == '%' || text[at] == 'm') continue;
    letters += text[at] == 's' ? 'p' : strchr("aAeEfFgG", text[at]) != nullptr ? 'r' : 'v';
  }
  return letters;
}

// The variable is in the executable itself, by a copy relocation, or else behind the GOT.
bool is_address_of(const x86::Function& function, x86::Value value, std::string_view variable) {
  const x86::Image& image = function.image();
  if (const auto address = address_in(image, value)) return image.find_export(variable) == address;
  const x86::Node& node = function.values().node(value.node);
  if (node.kind != x86::Node::Kind::kLoad) return false;
  const auto slot = address_in(image, node.inputs[0]);
  return slot && image.import_in_slot(*slot) == variable;
}

bool is_error_stream(const x86::Function& function, x86::Value stream) {
  const x86::ValueGraph& graph = function.values();
  // Each << returns its stream.
  for (int left = 32; left > 0 && graph.node(stream.node).kind == x86::Node::Kind::kResult;
       --left) {
    stream = graph.before(graph.node(stream.node).instruction, format::kRdi);
  }
  const x86::Node& node = graph.node(stream.node);
  return is_address_of(function, stream, "_ZSt4cerr") ||
         (node.kind == x86::Node::Kind::kLoad && is_address_of(function, node.inputs[0], "stderr"));
}

std::optional<FailureSite> site_by_arguments(const x86::Function& function,
                                             x86::Function::Index call,
                                             const Signature& signature) {
  const auto argument = [&](size_t i) { return function.values().before(call, kArgumentRegs[i]); };
  if (signature.site == FailureSite::kExitStatus && argument(0) == x86::Value{})
    return std::nullopt;
  const size_t stream = signature.arguments.find('s');
  const bool is_error =
      signature.arguments.starts_with('d')
          ? argument(0) == x86::Value{x86::ValueGraph::kZero, 2}
          : stream != std::string_view::npos && is_error_stream(function, argument(stream));
  return is_error ? FailureSite::kErrorMessage : signature.site;
}

}  // namespace

CallMeaning meaning_of_call(const x86::Function& function, x86::Function::Index call) {
  const std::string_view symbol = function.image().import_reached_by(function.instruction(call));
  const auto signature = signature_of(symbol);
  if (!signature) return {.site = std::nullopt, .arguments = registers_set_for(function, call)};
  CallMeaning meaning{.site = site_by_arguments(function, call, *signature)};
  meaning.computes_result =
      !signature->site && x86::effect_of(symbol) != x86::CallEffect::kSynchronizes;
  std::string letters(signature->arguments);
  if (letters.ends_with('f')) {
    const x86::Value format = function.values().before(call, kArgumentRegs[letters.size() - 1]);
    const auto more = letters_of_format(function.image(), format);
    if (!more) meaning.arguments = registers_set_for(function, call);
    letters += more.value_or("");
  }
  size_t integers = 0;
  x86::Reg real = x86::kXmm0;
  for (const char letter : letters) {
    if (letter == 'r' && real < x86::kXmm0 + 8) meaning.arguments |= x86::bit(real++);
    if (letter == 'r' || integers == kArgumentRegs.size()) continue;
    const x86::RegSet reg = x86::bit(kArgumentRegs[integers++]);
    meaning.arguments |= reg;
    if (letter == 'p' || letter == 's' || letter == 'f') meaning.pointers |= reg;
    if (letter == 'n') meaning.lengths |= reg;
  }
  return meaning;
}

}  // namespace ptmon::lab::code
