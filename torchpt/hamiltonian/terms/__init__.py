"""One kind of term per file, each giving its operator and its energy."""
