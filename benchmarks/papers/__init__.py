"""The experiments of Roweis and of Tipping and Bishop, repeated through emstream's public interface."""
