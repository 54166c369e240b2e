"""The five papers' tables and figures, made again through jaxterm's public interface."""
