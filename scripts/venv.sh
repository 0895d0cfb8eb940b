# Sourced by the scripts beside it. `use_venv EXTRAS` makes the project's virtual environment if
# need be, installs those extras into it, and puts it first on PATH.
# CADMUS_GPU_VENV moves the environment, and PYTHON chooses its interpreter.

root=$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd)
venv=${CADMUS_GPU_VENV:-$root/.venv}

use_venv() {
    [ -x "$venv/bin/python" ] || "${PYTHON:-python3}" -m venv "$venv"
    local extra missing=
    for extra in ${1//,/ }; do
        cmp -s "$root/pyproject.toml" "$venv/installed-$extra" || missing=yes
    done
    if [ -n "$missing" ]; then
        echo "Installing cadmus-gpu[$1] into $venv" >&2
        "$venv/bin/python" -m pip install --quiet --editable "${root}[$1]" >&2
        for extra in ${1//,/ }; do cp "$root/pyproject.toml" "$venv/installed-$extra"; done
    fi
    export PATH="$venv/bin:$PATH"
}
