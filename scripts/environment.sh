#!/bin/sh
# Makes an environment that has cyipopt, unless it exists: environment.sh FOLDER PYTHON [WAY]
#
# The ways, in the order in which they are tried when none is given:
#   ipopt          the official source package, compiled on the system's Ipopt
#   conda          conda-forge's build, in a conda environment
#   ipopt-wheels   a third party's wheel
set -eu
folder=$1 python=$2 way=${3:-}
case $folder in /*) ;; *) folder=$PWD/$folder ;; esac

has_cyipopt() { "$folder/bin/python" -c "import cyipopt" 2>/dev/null; }
is_recent() { "$1" -c "import sys; sys.exit(sys.version_info < (3, 11))" 2>/dev/null; }

with_pip() {
    is_recent "$python" || { echo "Python 3.11 or newer is needed: make PYTHON=..." >&2; return 1; }
    [ -x "$folder/bin/pip" ] || "$python" -m venv "$folder" || return 1
    "$folder/bin/python" -m pip install --quiet --editable ".[$1]"
}

with_conda() {
    [ -n "$conda" ] || { echo "None of micromamba, mamba and conda is on the PATH." >&2; return 1; }
    [ ! -e "$folder" ] || { echo "$folder exists. Remove it, or name another: make VENV=..." >&2; return 1; }
    version=">=3.11"
    is_recent "$python" && version=$("$python" -c "import sys; print('=%d.%d' % sys.version_info[:2])")
    floor=$(sed -n 's/^ipopt = \["\(.*\)"\]/\1/p' pyproject.toml)
    "$conda" create --quiet --yes --prefix "$folder" --override-channels --channel conda-forge \
        "python$version" pip "$floor" "libblas=*=*openblas"
}

# An attempt that fails or is interrupted leaves no environment behind, unless there was one before.
attempt() {
    [ -e "$folder" ] && is_new=false || is_new=true
    trap 'if $is_new; then rm -rf "$folder"; fi; exit 130' INT TERM
    "$@" && has_cyipopt && exit 0
    if $is_new; then rm -rf "$folder"; fi
}

has_cyipopt && exit 0
conda=$(command -v micromamba || command -v mamba || command -v conda || true)
case $way in
ipopt | ipopt-wheels) attempt with_pip "$way" ;;
conda) attempt with_conda ;;
"")
    if pkg-config --exists ipopt 2>/dev/null; then attempt with_pip ipopt; fi
    if [ -n "$conda" ] && [ ! -e "$folder" ]; then attempt with_conda; fi
    echo "Neither a system Ipopt nor conda gave the official cyipopt, so this takes a third party's wheel."
    attempt with_pip ipopt-wheels
    ;;
*) echo "IPOPT=$way is unknown. Choose ipopt, conda or ipopt-wheels." >&2 ;;
esac
echo "cyipopt could not be installed in $folder. docs/install.md says what each way needs." >&2
exit 1
