import lightning
import torch
from lightning.pytorch.cli import LightningCLI
from torch.utils.data import DataLoader


class Line(lightning.LightningModule):
    def __init__(self, offset: float = 0.0):
        super().__init__()
        self.offset, self.slope = offset, torch.nn.Parameter(torch.zeros(()))

    def training_step(self, x, index):
        return (self.slope * x - x).square().mean()

    def validation_step(self, x, index):
        self.log("val_loss", self.offset + 1 / (self.current_epoch + 1), prog_bar=True)

    def configure_optimizers(self):
        return torch.optim.SGD(self.parameters(), 0.1)

    def train_dataloader(self):
        return DataLoader(torch.linspace(-1, 1, 8), batch_size=4)

    val_dataloader = train_dataloader


if __name__ == "__main__":
    LightningCLI(Line, save_config_callback=None)  # which needs a logger with a folder
