#include "report/evidence_text.h"

#include <fmt/ranges.h>

#include "report/interleaving_text.h"

namespace ptmon::report {
namespace {

std::string origin_in_words(const std::string& found_by) {
  if (found_by.empty()) return "";
  if (found_by == "pct") return " A random schedule found it.";
  if (found_by == "production") return " The order came from the folder's production dumps.";
  return fmt::format(" It was found by the hunt's {} check.", found_by);
}

std::string hunt_in_words(const Catalog& catalog, const Finding& finding) {
  const auto owned = [&](const Access& access) {
    return fmt::format("thread {}'s {}", access.thread, noun(catalog, access, false));
  };
  const size_t runs = finding.experiment.failing_runs;
  std::string text = fmt::format("Forced into this order, the program failed in {} of {}.", runs,
                                 counted(runs, "run"));
  std::vector<std::string> reversals;
  for (const PassingEvidence::Order& order : finding.passing.instead)
    reversals.push_back(owned(order.first) + " before " + owned(order.then));
  if (!reversals.empty()) {
    text += fmt::format(" It passed with {} ({}).", fmt::join(reversals, ", and with "),
                        counted(finding.passing.witnesses, "run"));
  }
  return text + origin_in_words(finding.experiment.found_by);
}

std::string rounds_in_words(const format::Isolation& record) {
  if (record.cause == format::RootCause::kAtomicity)
    return "The program passed with the other thread's access before the two, and with it after "
           "them.";
  if (record.cause < format::RootCause::kAtomicity)
    return "The program passed in one other order of these accesses.";
  return fmt::format(
      "With that suppressed, and all that depends on it, the crash is gone. It took {} of "
      "suppression{}.",
      counted(record.rounds, "round"),
      record.is_complete != 0 ? ", after which no crash remained"
                              : ". Another crash remained, so the corruption may begin earlier");
}

std::string absence_in_words(const Catalog& catalog, const PassingEvidence& passing) {
  std::vector<std::string> orders;
  for (const auto& [first, then, runs] : passing.instead) {
    orders.push_back(
        fmt::format("{} came before {} in {}", mention(catalog, first.original_op, first.site),
                    mention(catalog, then.original_op, then.site), counted(runs, "run")));
  }
  return fmt::format(
      "This order is in none of the {} that {}.{}", counted(passing.witnesses, "passing run"),
      passing.were_sampled ? "sampled these accesses" : "watched for it",
      orders.empty() ? "" : fmt::format(" Instead, {}.", fmt::join(orders, ", and ")));
}

std::string times(uint64_t count) {
  if (count == 1) return "once";
  return fmt::format("{}{} times", count > 1000 ? "about " : "", count);
}

std::string recurrence_in_words(const Recurrence& seen) {
  std::string text;
  if (seen.is_past) {
    text = seen.is_on_failing_object
               ? "Probes recorded this earlier, on the very object that the failure depends on. "
               : "Probes recorded this example on one object of that kind. ";
  }
  if (seen.count == 1)
    return text + "These two sites had never before met in the life of the process.";
  text += fmt::format(
      "In the life of the process these two sites met on one address {}, first {:.3f} s before the "
      "dump",
      times(seen.count), static_cast<double>(seen.age) / 1e9);
  if (seen.unlocked > 0)
    text += fmt::format(". They had no common lock {}",
                        seen.unlocked >= seen.count ? "in any of them" : times(seen.unlocked));
  if (seen.overlapped > 0)
    text += fmt::format(", and were seen to overlap {}", times(seen.overlapped));
  return text + ".";
}

std::string statistics_in_words(Method method, const Statistics& statistics) {
  if (!statistics.support || !statistics.score) return "";
  const Support& support = *statistics.support;
  const std::string runs = fmt::format("in {} of {} and in {} of {}", support.failing,
                                       counted(support.of_failing, "failing run"), support.passing,
                                       counted(support.of_passing, "passing run"));
  if (method == Method::kFalcon)
    return fmt::format("This order is {}. Its suspiciousness is {:.2f}.", runs, *statistics.score);
  if (const auto& position = statistics.position; position && method == Method::kInvariants) {
    return fmt::format(
        "It breaks {}. The position's depth is {:.3g} and its call order {:.3g}, a rate of {:.2f}.",
        runs, position->depth, position->order, *statistics.score);
  }
  return fmt::format(
      "This order is {}. Its relative support is {:.2f}, among the patterns of at least {}.", runs,
      *statistics.score, counted(statistics.least_support, "failing run"));
}

// reasons_in_words says what stands for each name in braces.
std::string_view sentence_for(Clue clue) {
  switch (clue) {
    case Clue::kReadGaveValue: return "{read} gave the failure its value";
    case Clue::kReadGavePointer: return "{read} gave the failure its pointer";
    case Clue::kReadDecidedBranch: return "{read} decided that the failing code ran";
    case Clue::kReadWasCopied: return "{read} fed a later store, and that fed the failure";
    case Clue::kReadDecidedFree: return "{read} decided on the free of a block that was then used";
    case Clue::kReadChoseValue: return "{read} only chose between values";
    case Clue::kOnlyReads: return "the access that lacks the lock only reads";
    case Clue::kNullAfterCheck:
      return "the pointer was set at the check and null at the use, and {write} stores a null";
    case Clue::kLockReleasedBetween:
      return "the lock was released between the two reads, and {write} takes it";
    case Clue::kNoReferenceTaken: return "the thread took no reference before it unlocked";
    case Clue::kSectionFrees: return "the critical section of {write} frees a block";
    case Clue::kFreeOfBlock: return "{write} is of that very block";
    case Clue::kFreeOfType:
      return "{write} is where such blocks are freed; the free of this one is no longer on record";
    case Clue::kDamageAndFreeOfBlock:
      return "the memory had gone bad, and {write} is of that very block";
    case Clue::kDamageAndFreeOfType:
      return "the memory had gone bad, and {write} is of blocks of its type";
    case Clue::kPathLeadsThrough: return "thread {writer}'s recorded calls lead through {write}";
    case Clue::kPathLeadsPast: return "thread {writer}'s recorded calls lead past {write}";
    case Clue::kWaySeen: return "a recorded call or a stack shows {who} on the way to {write}";
    case Clue::kWayLeavesNoRecord:
      return "no ring saw {write}, but the threads ran code that leads there without a record";
    case Clue::kWayUnseen:
      return "the way to {write} makes a recorded call, which no ring has any more";
    case Clue::kSameAddress: return "{write} is to the same address";
    case Clue::kSameBlock: return "{write} is to the same block";
    case Clue::kSameAddressInDump: return "{write} is to the same address, by the dump's pointers";
    case Clue::kUnknownIndex: return "{write} is to the same block or array, at an unknown index";
    case Clue::kSameField: return "{write} is to the same type and field; its object is unknown";
    case Clue::kPerhapsOtherObject:
      return "{write} is to the same type and field, but perhaps of another object";
    case Clue::kMustHaveRun:
      return "it must have run: every way between thread {writer}'s recorded calls passes it";
    case Clue::kMayHaveRun:
      return "it may have run: thread {writer}'s recorded calls allow a way around it";
    case Clue::kThreadUnborn: return "it had not run: its thread was about to be created";
    case Clue::kWriterAsleep:
      return "it had not run, and thread {writer} would first have had to be woken";
    case Clue::kCallsShort:
      return "it had not run: thread {writer} was {amount} recorded call{s} short of it";
    case Clue::kRoutineRead: return "that read is routine: it may have run {amount} times";
    case Clue::kRoutineWrite: return "that write is routine: it may have run {amount} times before";
    case Clue::kMemoryReused:
      return "the memory has been allocated again, but the reader's pointer is older";
    case Clue::kSecondValueRemains:
      return "the variable holds {amount:#x}, as the second write left it";
    case Clue::kStoresValueRead: return "it stores {amount:#x}, which is what was read";
    case Clue::kStoresValueInDump: return "it stores {amount:#x}, which is what the dump holds";
    case Clue::kOnlyAdjusts: return "it only adjusts the value";
    case Clue::kChangedSinceRead: return "the read saw {seen:#x}, but the dump holds {amount:#x}";
    case Clue::kOrderProved: return "the recorded calls and their times give this order";
    case Clue::kOrderAllowed: return "the recorded times allow this order, but do not prove it";
    case Clue::kNoCommonLock: return "no common lock was held";
    case Clue::kCommonLock: return "both held the same lock, which does not fix their order";
    case Clue::kLockHandedOver:
      return "another lock passed from the writer to the reader in between, perhaps on purpose";
    case Clue::kSetByReader: return "the reader had set the variable itself, at {site}";
    case Clue::kHandedToReader:
      return "the reader had been handed the value that the write at {site} stored";
    case Clue::kNotInHealthyRuns:
      return "by their recorded calls, none of {amount} healthy run{s} had this order";
    case Clue::kInHealthyRuns:
      return "by their recorded calls, {amount} healthy run{s} had this order too";
  }
  return "";
}

}  // namespace

std::string passing_runs_in_words(const Catalog& catalog, const Finding& finding) {
  if (finding.evidence == Evidence::kConfirmed) return hunt_in_words(catalog, finding);
  if (finding.experiment.isolation) return rounds_in_words(*finding.experiment.isolation);
  if (finding.methods[0] == Method::kAccessPairs ||
      (finding.deduction && finding.passing.witnesses > 0))
    return absence_in_words(catalog, finding.passing);
  if (finding.recurrence) return recurrence_in_words(*finding.recurrence);
  if (finding.methods[0] == Method::kRecovery)
    return "When the thread was rolled back and read it after that write, it passed.";
  return statistics_in_words(finding.methods[0], finding.statistics);
}

std::vector<std::string> reasons_in_words(const Catalog& catalog, const Finding& finding) {
  std::vector<std::string> sentences;
  if (!finding.deduction) return sentences;
  const Access& read = finding.deduction->read;
  const Access& write = finding.deduction->write;
  for (const Reason& reason : finding.deduction->reasons) {
    sentences.push_back(as_sentence(fmt::format(
        fmt::runtime(sentence_for(reason.clue)),
        fmt::arg("read", mention(catalog, Op::kRead, read.site)),
        fmt::arg("seen", read.value.value_or(0)),
        fmt::arg("write", mention(catalog, write.original_op, write.site)),
        fmt::arg("writer", write.thread), fmt::arg("who", thread_in_words(write.thread)),
        fmt::arg("amount", reason.amount), fmt::arg("s", reason.amount == 1 ? "" : "s"),
        fmt::arg("site", catalog.position(reason.site)))));
  }
  return sentences;
}

std::string advice_in_words(const Catalog& catalog, const Finding& finding) {
  if (!finding.deduction || !finding.deduction->advice) return "";
  const Advice& advice = *finding.deduction->advice;
  const Discipline& discipline = advice.discipline;
  const std::string guard = discipline.guard.empty() ? "the lock" : discipline.guard;
  const auto at = [&](const Access& access) {
    return access.called_from.empty() ? catalog.position(access.site) : access.called_from;
  };
  const std::string last = at(advice.accesses.back());
  if (advice.remedy == Advice::Remedy::kKeepLockUntilUse)
    return fmt::format("Keep {} until the use at {}, or take a reference.", guard, last);
  if (advice.remedy == Advice::Remedy::kTakeLock)
    return fmt::format("{} of {} accesses hold {}. Hold it at {} too.", discipline.guarded,
                       discipline.total, guard, last);
  return fmt::format("Keep {} from the read at {} to the one at {}, or check again.", guard,
                     at(advice.accesses[0]), last);
}

std::string invariant_in_words(const BrokenInvariant& broken) {
  return broken.expression.empty() ? "every call returns" : broken.expression;
}

std::string values_in_words(const BrokenInvariant& broken) {
  std::string text;
  for (const auto& [term, value] : broken.values)
    text += fmt::format("{}{} is {}", text.empty() ? "" : " and ", term, value);
  return text;
}

}  // namespace ptmon::report
