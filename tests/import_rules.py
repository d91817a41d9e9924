"""Our own import-linter contract."""

from graphlib import CycleError, TopologicalSorter

from importlinter import Contract, ContractCheck, output


class NoCyclesContract(Contract):
    """No module leads back to itself, not even by an import that only a type checker sees."""

    def render_broken_contract(self, check):
        output.print_error(check.metadata["cycle"])

    def check(self, graph, verbose):
        ours = [module for module in graph.modules if module.split(".")[0] == "sdf_at"]
        imports = {module: graph.find_modules_directly_imported_by(module) for module in ours}
        try:
            TopologicalSorter(imports).prepare()
        except CycleError as error:
            return ContractCheck(kept=False, metadata={"cycle": " <- ".join(error.args[1])})
        return ContractCheck(kept=True)
