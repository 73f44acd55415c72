import logging

import hydra


@hydra.main(version_base=None, config_path=".", config_name="hydra_app")
def main(cfg):
    for epoch in range(3):
        loss = abs(cfg.optimizer.lr - 0.01) + sum(cfg.widths) + 1 / (epoch + 1)
        logging.getLogger(__name__).info("Epoch %d - val/loss: %.6f", epoch, loss)


if __name__ == "__main__":
    main()
