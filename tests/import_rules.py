"""The import-linter contract that keeps each package's modules to itself."""

from importlinter import Contract, ContractCheck, fields, output


class FacesContract(Contract):
    """From another package, import its `__init__`, one of the listed inner `faces`, or `_core`."""

    faces = fields.SetField(subfield=fields.StringField())

    def check(self, graph, verbose):
        ours = sorted(module for module in graph.modules if module.startswith("sdf_at."))
        trespasses = [
            f"{importer} -> {module}"
            for module in ours
            if module.count(".") > 1 and module not in self.faces and package(module) != "_core"
            for importer in sorted(graph.find_modules_that_directly_import(module))
            if package(importer) != package(module)
        ]
        return ContractCheck(kept=not trespasses, metadata={"trespasses": trespasses})

    def render_broken_contract(self, check):
        for trespass in check.metadata["trespasses"]:
            output.print_error(trespass)


def package(module):
    return [*module.split("."), ""][1]
