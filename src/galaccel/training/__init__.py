"""The LightningDataModule and LightningModule, and one member's training."""
