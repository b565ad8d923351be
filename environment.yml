# The dependencies of pyproject.toml, for conda. Afterwards: pip install --no-deps .
name: saemkit
channels:
  - conda-forge
dependencies:
  - python>=3.11
  - pip
  - anywidget>=0.9.18
  - arviz-stats>=0.8
  - bokeh>=3.9
  - cloudpickle>=3
  - ipykernel>=6.29
  - ipython>=8
  - ipywidgets>=8.1
  - jupyter_client>=8.0.3
  - jupyterlab>=4.4
  - latex2mathml>=3.77
  - llvmlite
  - loky>=3.5
  - mistune>=3
  - nbclient>=0.10
  - nbformat>=5.10
  - numba>=0.68
  - numpy>=2.0
  - pandas>=2.2
  - papermill>=2.7
  - platformdirs>=4
  - pygments>=2.17
  - python-calamine>=0.11
  - scipy>=1.13
  - sympy>=1.13
  - tomli-w>=1.1
  - tqdm>=4.66
  - traitlets>=5
  - xlrd>=2.0.1
  - xlsxwriter>=3.2
