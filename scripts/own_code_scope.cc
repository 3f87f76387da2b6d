// A clang-tidy plugin that keeps the checks from walking through system headers. clang-tidy drops
// what it finds there, yet spends most of its time on looking. A check can still follow our code
// to a library's declarations.

#include <clang/AST/ASTConsumer.h>
#include <clang/AST/ASTContext.h>
#include <clang/AST/DeclTemplate.h>
#include <clang/Frontend/FrontendAction.h>
#include <clang/Frontend/FrontendPluginRegistry.h>

#include <algorithm>
#include <memory>
#include <string>
#include <vector>

namespace {

bool needs_system_headers(const clang::Decl* declaration) {
  // Its instances are reached through the primary template, which may be a library's.
  if (llvm::isa<clang::ClassTemplatePartialSpecializationDecl>(declaration)) return true;
  // bugprone-forward-declaration-namespace compares an unused class with those of every header.
  if (const auto* record = llvm::dyn_cast<clang::CXXRecordDecl>(declaration)) {
    return !record->hasDefinition() && !record->isReferenced();
  }
  if (!llvm::isa<clang::NamespaceDecl, clang::LinkageSpecDecl>(declaration)) return false;
  const auto members = llvm::cast<clang::DeclContext>(declaration)->decls();
  return std::any_of(members.begin(), members.end(), needs_system_headers);
}

class ScopeSetter : public clang::ASTConsumer {
 public:
  void HandleTranslationUnit(clang::ASTContext& context) override {
    const clang::SourceManager& sources = context.getSourceManager();
    std::vector<clang::Decl*> own;
    for (clang::Decl* declaration : context.getTranslationUnitDecl()->decls()) {
      const clang::SourceLocation place = sources.getExpansionLoc(declaration->getLocation());
      if (place.isValid() && !sources.isInSystemHeader(place)) own.push_back(declaration);
    }
    if (std::none_of(own.begin(), own.end(), needs_system_headers)) context.setTraversalScope(own);
  }
};

class OwnCodeScope : public clang::PluginASTAction {
 public:
  std::unique_ptr<clang::ASTConsumer> CreateASTConsumer(clang::CompilerInstance& /*compiler*/,
                                                        llvm::StringRef /*file*/) override {
    return std::make_unique<ScopeSetter>();
  }
  bool ParseArgs(const clang::CompilerInstance& /*compiler*/,
                 const std::vector<std::string>& /*arguments*/) override {
    return true;
  }
  ActionType getActionType() override { return AddBeforeMainAction; }
};

const clang::FrontendPluginRegistry::Add<OwnCodeScope> kRegistration("own-code-scope", "");

}  // namespace
