"""The paper's studies, written against lemjax's public interface. See docs/validation.md."""
