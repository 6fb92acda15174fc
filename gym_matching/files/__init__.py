"""Model files, and atomic writes of any file.

Start with `model_file.py`, which has `load_model` and `save_model`. A file's parsed content is called a document:
`document.py` and `market_document.py` convert documents to and from models. `writing.py` writes files safely,
by means of `atomic.py`.
"""
