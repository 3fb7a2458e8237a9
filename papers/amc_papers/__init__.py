"""The papers' methods. They plug into the product, which names them only in `amc_settings`."""
