"""Our own import-linter contracts."""

from graphlib import CycleError, TopologicalSorter

from importlinter import Contract, ContractCheck, fields, output


class PublicApiContract(Contract):
    """From another package, import its `__init__`, one of the listed `subpackages`, or `_core`."""

    subpackages = fields.SetField(subfield=fields.StringField())

    def check(self, graph, verbose):
        ours = sorted(module for module in graph.modules if module.startswith("sdf_at."))
        trespasses = [
            f"{importer} -> {module}"
            for module in ours
            if module.count(".") > 1
            and module not in self.subpackages
            and package(module) != "_core"
            for importer in sorted(graph.find_modules_that_directly_import(module))
            if package(importer) != package(module)
        ]
        return ContractCheck(kept=not trespasses, metadata={"trespasses": trespasses})

    def render_broken_contract(self, check):
        for trespass in check.metadata["trespasses"]:
            output.print_error(trespass)


class NoCyclesContract(Contract):
    """No module leads back to itself, not even by an import that only a type checker sees."""

    render_broken_contract = PublicApiContract.render_broken_contract

    def check(self, graph, verbose):
        ours = [module for module in graph.modules if module.split(".")[0] == "sdf_at"]
        imports = {module: graph.find_modules_directly_imported_by(module) for module in ours}
        try:
            TopologicalSorter(imports).prepare()
        except CycleError as error:
            return ContractCheck(kept=False, metadata={"trespasses": [" <- ".join(error.args[1])]})
        return ContractCheck(kept=True)


def package(module):
    return [*module.split("."), ""][1]
